-- Answers 202 once the request is in, and calls the backend without waiting for it.
local not_forwarded = {
  ["x-hourgate-scope"] = true,
  ["x-envoy-api-bucket"] = true,
  ["x-envoy-route-bucket"] = true,
  ["content-length"] = true,
  ["transfer-encoding"] = true,
}

local function backend_path(target, route)
  local path, query = string.match(target, "^([^?]*)(.*)$")
  for _ = 1, tonumber(route:get("baseSegments")) do
    path = string.match(path, "^/[^/]*(.*)$") or ""
  end
  path = route:get("path") .. path
  return (path == "" and "/" or path) .. query
end

function envoy_on_request(handle)
  if handle:headers():get("upgrade") then
    return
  end
  -- This yields, which ends the life of anything taken from the handle before it.
  local body = handle:body()
  local route = handle:metadata()
  -- Envoy itself lets an HTTP/2 body grow to the size of the stream's window.
  if body and body:length() > tonumber(route:get("bodyLimit")) then
    return handle:respond({ [":status"] = "413" }, "")
  end
  local headers = {}
  for name, value in pairs(handle:headers()) do
    if not not_forwarded[name] then
      headers[name] = headers[name] or {}
      table.insert(headers[name], value)
    end
  end
  headers[":path"] = backend_path(headers[":path"][1], route)
  if route:get("authority") ~= "" then
    headers[":authority"] = route:get("authority")
  end
  -- No log has the end of the call, so Envoy counts it under this name.
  headers["x-envoy-upstream-alt-stat-name"] = route:get("statistics")
  local options = { asynchronous = true, send_xff = false, timeout_ms = tonumber(route:get("timeout")) }
  handle:httpCall(route:get("cluster"), headers, body and body:getBytes(0, body:length()) or "", options)
  handle:respond({ [":status"] = "202" }, '{"call_id":"' .. headers["x-request-id"][1] .. '"}')
end
