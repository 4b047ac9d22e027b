-- Sends a plain request to HTTPS. The listener defines PORT above, which is empty for the usual one.
function envoy_on_request(handle)
  local headers = handle:headers()
  local authority = headers:get(":authority") or ""
  -- A client that named no port reaches the gateway on the usual ones, whatever Envoy's are.
  local host = string.match(authority, "^(.*):%d*$")
  local public = host and (string.sub(authority, -3) == ":80" and host or host .. PORT) or authority
  handle:respond({ [":status"] = "308", location = "https://" .. public .. (headers:get(":path") or "/") }, "")
end
