-- An async call's end is counted only by its status. With a backend's own 503 and 504 as 502, those two mean that the
-- call got no connection, or timed out.
function envoy_on_response(handle)
  local headers = handle:headers()
  local status = headers:get(":status")
  if status == "503" or status == "504" then
    headers:replace(":status", "502")
  end
end
