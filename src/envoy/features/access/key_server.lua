-- Has the fetches of one worker share a reply, cuts that off at MAX_BYTES, and has each reply that is no key set count as
-- a failure of the server.

-- The fetches that wait for the next reply, in the order in which they get the one connection. Only the first is sent.
-- A script is not told that a caller has left, so each holds its place only for a while after it was last seen.
local function new_line()
  return { seen_at = {}, first = 1, last = 0, is_answered = false, key_set = nil }
end

local line = new_line()
local HOLD_MILLIS, LONGEST_NAP_MILLIS = 2000, 250

-- A script cannot sleep, but it can wait for a request that times out. This one is queued behind the fetch that makes
-- it, so it is never sent. It ends otherwise only if the server is ejected or the queue is full.
local NAP = { [":method"] = "HEAD", [":path"] = "/", [":authority"] = "nap" }

local function nap(handle, millis)
  return handle:httpCall(CLUSTER, NAP, "", millis)[":status"] == "504"
end

local function is_first(own, place, now)
  own.seen_at[place] = now
  while own.first < place and math.abs(now - own.seen_at[own.first]) > HOLD_MILLIS do
    own.seen_at[own.first] = nil
    own.first = own.first + 1
  end
  return own.first >= place
end

function envoy_on_request(handle)
  if handle:headers():get(":method") == NAP[":method"] then
    return
  end
  line.last = line.last + 1
  local own, place, millis = line, line.last, 5
  repeat
    if is_first(own, place, handle:timestamp()) then
      return
    end
    millis = math.min(2 * millis, LONGEST_NAP_MILLIS)
  until not nap(handle, millis) or own.is_answered
  handle:respond({ [":status"] = own.key_set and "200" or "502" }, own.key_set)
end

local function is_key_set(text)
  local has_keys = string.find(text, '"keys"', 1, true) and string.find(text, '"kty"', 1, true)
  return (has_keys or string.find(text, '"-----BEGIN CERTIFICATE', 1, true)) and string.find(text, "^%s*%b{}%s*$")
end

local function read_body(handle)
  local pieces, size = {}, 0
  for chunk in handle:bodyChunks() do
    size = size + chunk:length()
    if size > MAX_BYTES then
      chunk:setBytes("")
    elseif chunk:length() > 0 then
      -- Envoy would take an empty set for a failure, and keep the keys that it withdraws.
      local piece = string.gsub(chunk:getBytes(0, chunk:length()), '"keys"%s*:%s*%[%s*%]', '"keys":[' .. NOBODYS_KEY .. "]")
      chunk:setBytes(piece)
      pieces[#pieces + 1] = piece
    end
  end
  return table.concat(pieces)
end

-- Envoy sets no limit on a body that a script waits for, so the body is read in pieces, after its status has been
-- passed on. A bad body can therefore fail only the next reply, which comes at once if strangers are sending tokens.
local bad_body_at = -math.huge

function envoy_on_response(handle)
  local is_good = handle:headers():get(":status") == "200" and os.time() - bad_body_at > 1
  if not is_good then
    handle:headers():replace(":status", "502")
  end
  local body = read_body(handle)
  if not is_key_set(body) then
    bad_body_at = os.time()
  elseif is_good then
    line.key_set = body
  end
  line.is_answered = true
  line = new_line()
end
