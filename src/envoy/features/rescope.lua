-- Runs only while no route has matched. The listener defines HEADER, PATTERN and START above.
function envoy_on_request(handle)
  local headers = handle:headers()
  local path = string.match(headers:get(":path") or "", "^[^?]*")
  local prefix = string.match(path, PATTERN)
  if prefix then
    headers:replace(HEADER, START .. string.gsub(prefix, "/", " ") .. path)
    handle:clearRouteCache()
  end
end
