-- Cuts a key server's reply off at MAX_BYTES, and has each reply that is no key set count as a failure of the server.
--
-- Envoy sets no limit on a body that a script waits for, so the body is read in pieces, after its status has been
-- passed on. A bad body can therefore fail only the next reply, which comes at once if strangers are sending tokens.
local bad_body_at = -math.huge

local function is_key_set(text)
  local has_keys = string.find(text, '"keys"', 1, true) and string.find(text, '"kty"', 1, true)
  return (has_keys or string.find(text, '"-----BEGIN CERTIFICATE', 1, true)) and string.find(text, "^%s*%b{}%s*$")
end

function envoy_on_response(handle)
  if handle:headers():get(":status") ~= "200" or os.time() - bad_body_at <= 1 then
    handle:headers():replace(":status", "502")
  end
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
  if not is_key_set(table.concat(pieces)) then
    bad_body_at = os.time()
  end
end
