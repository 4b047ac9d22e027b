-- Copies the route's token and its first key to where the `token` filter looks, which knows nothing of APIs.
function envoy_on_request(handle)
  local headers, route = handle:headers(), handle:metadata()
  local header = route:get("header")
  local token = header and bearer_token(headers, header)
  if token then
    headers:replace(STAGED_TOKEN, token)
  end
  for _, place in ipairs(route:get("keys")) do
    local key = string.match(read(headers, place) or "", "^[%w_=-]+%.[%w_=-]+%.[%w_=-]+$")
    if key then
      return headers:replace(STAGED_KEY, key)
    end
  end
end
