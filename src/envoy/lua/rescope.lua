-- Runs only while no route has matched. The listener defines HEADER, PATTERN and MARK above.
function envoy_on_request(handle)
  local headers = handle:headers()
  local prefix = string.match(headers:get(":path") or "", PATTERN)
  if prefix then
    headers:replace(HEADER, "/" .. MARK .. string.gsub(prefix, "/", " "))
    handle:clearRouteCache()
  end
end
