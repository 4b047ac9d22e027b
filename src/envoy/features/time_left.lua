-- Runs for each attempt of a request that deadline.lua has noted a deadline for.
local TIME_LEFT = "x-envoy-expected-rq-timeout-ms"
local DEADLINE_EXCEEDED = "4"

-- Rounded down, so that a backend's own timer does not fire before the gateway's.
local function elapsed(handle, deadline)
  local now = tonumber(handle:timestampString(EnvoyTimestampResolution.MICROSECOND))
  return math.max(0, math.floor((now - deadline.startMicros) / 1000))
end

-- Tells the backend how long it has.
function envoy_on_request(handle)
  local headers, deadline = handle:headers(), handle:streamInfo():dynamicMetadata():get("deadline")
  local left = math.max(1, deadline.millis - elapsed(handle, deadline))
  if deadline.isGrpc then
    headers:replace("grpc-timeout", string.format("%dm", left))
  end
  local of_route = headers:get(TIME_LEFT)
  if of_route then
    left = math.min(left, tonumber(of_route))
    headers:replace(TIME_LEFT, string.format("%d", left))
  end
  local name = handle:metadata():get("header")
  if name then
    headers:replace(name, string.format("%d", left))
  end
end

-- A backend that gives up as the deadline passes is not sick, so the router must not see its error.
function envoy_on_response(handle)
  local headers, notes = handle:headers(), handle:streamInfo():dynamicMetadata()
  local status, grpc_status = headers:get(":status"), headers:get("grpc-status")
  local deadline = (tonumber(status) >= 500 or grpc_status and grpc_status ~= "0") and notes:get("deadline")
  if not (deadline and deadline.nearlyOver) then
    return
  end
  local used = elapsed(handle, deadline)
  local says_so = grpc_status == DEADLINE_EXCEEDED or status == "504" and deadline.millis - used <= 50
  if says_so or used >= tonumber(string.match(deadline.nearlyOver, "%d+")) then
    notes:set("deadline", "hidden", { status = status, grpcStatus = grpc_status })
    headers:replace(":status", "499")
    headers:remove("grpc-status")
  end
end
