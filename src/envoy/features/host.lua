-- Gives an async call the Host of the backend that was picked for it.
function envoy_on_request(handle)
  local headers = handle:headers()
  headers:replace(":authority", headers:get("x-hourgate-host"))
  headers:remove("x-hourgate-host")
end
