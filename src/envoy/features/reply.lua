-- Finishes a route's own timeout reply. A reply mapper has written the body and left the marker.
function envoy_on_response(handle)
  local headers = handle:headers()
  if not headers:get("x-hourgate-reply") then
    return
  end
  headers:remove("x-hourgate-reply")
  if headers:get("grpc-status") then
    return
  end
  local reply = handle:metadata()
  if reply:get("status") then
    headers:replace(":status", reply:get("status"))
  end
  if reply:get("contentType") then
    headers:replace("content-type", reply:get("contentType"))
  end
  if reply:get("close") then
    handle:streamInfo():drainConnectionUponCompletion()
  end
end
