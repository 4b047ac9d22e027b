-- SHA-256 (FIPS 180-4), which Envoy's Lua lacks. sha256(text) gives the digest in lower-case hex.
local sha256
do
  local band, bnot, bor, bxor = bit.band, bit.bnot, bit.bor, bit.bxor
  local lshift, ror, rshift, tobit = bit.lshift, bit.ror, bit.rshift, bit.tobit

  -- The constants are the first 32 bits after the point, in the square and cube roots of the first primes.
  local START, ROUND, primes, number = {}, {}, {}, 2
  while #primes < 64 do
    local is_prime = true
    for _, prime in ipairs(primes) do
      is_prime = is_prime and number % prime ~= 0
    end
    if is_prime then
      primes[#primes + 1] = number
      START[#primes] = #primes <= 8 and tobit(math.floor(math.sqrt(number) % 1 * 2 ^ 32)) or nil
      ROUND[#primes] = tobit(math.floor(number ^ (1 / 3) % 1 * 2 ^ 32))
    end
    number = number + 1
  end

  local words = {}

  -- Mixes the 64 bytes after `offset` into `state`.
  local function compress(state, text, offset)
    for index = 1, 16 do
      local a, b, c, d = string.byte(text, offset + 4 * index - 3, offset + 4 * index)
      words[index] = bor(lshift(a, 24), lshift(b, 16), lshift(c, 8), d)
    end
    for index = 17, 64 do
      local far, near = words[index - 15], words[index - 2]
      local mixed = bxor(ror(far, 7), ror(far, 18), rshift(far, 3)) + bxor(ror(near, 17), ror(near, 19), rshift(near, 10))
      words[index] = tobit(words[index - 16] + words[index - 7] + mixed)
    end
    local a, b, c, d, e, f, g, h = unpack(state)
    for index = 1, 64 do
      local choice, majority = bxor(band(e, f), band(bnot(e), g)), bxor(band(a, b), band(a, c), band(b, c))
      local first = h + bxor(ror(e, 6), ror(e, 11), ror(e, 25)) + choice + ROUND[index] + words[index]
      local second = bxor(ror(a, 2), ror(a, 13), ror(a, 22)) + majority
      a, b, c, d, e, f, g, h = tobit(first + second), a, b, c, tobit(d + first), e, f, g
    end
    for index, word in ipairs({ a, b, c, d, e, f, g, h }) do
      state[index] = tobit(state[index] + word)
    end
  end

  function sha256(text)
    -- No header is so long that its length in bits needs more than four bytes.
    local bits = 8 * #text
    local length = string.char(rshift(bits, 24), band(rshift(bits, 16), 255), band(rshift(bits, 8), 255), band(bits, 255))
    local padded, state = text .. "\128" .. string.rep("\0", (55 - #text) % 64 + 4) .. length, { unpack(START) }
    for offset = 0, #padded - 1, 64 do
      compress(state, padded, offset)
    end
    for index, word in ipairs(state) do
      state[index] = bit.tohex(word)
    end
    return table.concat(state)
  end
end

