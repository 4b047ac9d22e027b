-- Reads the caller's deadline, starts Envoy's timer for it, and notes it for time_left.lua.
local MILLIS_PER_UNIT = { H = 3600000, M = 60000, S = 1000, m = 1, u = 1e-3, n = 1e-6 }
-- grpc-timeout has at most eight digits.
local LONGEST = 99999999
-- The timer fires a little early, before a backend can drop the connection on time, which would count against it.
local LEAD = 5
-- It can only reset a response that has begun, so on a gRPC stream it waits for the client's own timer.
local GRPC_STREAM_LAG = 20

local function from_header(text)
  local millis = tonumber(string.match(text or "", "^%d+$") or 0)
  return millis > 0 and millis or math.huge
end

local function from_grpc_timeout(text)
  local count, unit = string.match(text or "", "^(%d+)([HMSmun])$")
  return count and math.ceil(count * MILLIS_PER_UNIT[unit]) or math.huge
end

local function set(headers, name, value)
  if value then
    headers:replace(name, value)
  else
    headers:remove(name)
  end
end

function envoy_on_request(handle)
  local headers, route = handle:headers(), handle:route():metadata()
  local name, limit = route:get("header"), route:get("limit")
  local given = name and headers:get(name)
  if given then
    headers:remove(name)
  end
  if not limit then
    return
  end
  local content_type, grpc_timeout = headers:get("content-type") or "", headers:get("grpc-timeout")
  local is_grpc = content_type == "application/grpc" or string.sub(content_type, 1, 17) == "application/grpc+"
  local wanted = math.min(from_header(given), is_grpc and from_grpc_timeout(grpc_timeout) or math.huge)
  limit = tonumber(limit) or math.huge
  local is_callers = wanted < limit and wanted <= LONGEST
  if is_callers or grpc_timeout and not is_grpc then
    local timer = wanted + (is_grpc and route:get("streams") and GRPC_STREAM_LAG or -LEAD)
    -- Envoy sets the timer from grpc-timeout whenever it looks a route up, even if the request is not gRPC.
    set(headers, "grpc-timeout", is_callers and string.format("%dm", math.min(math.max(0, timer), LONGEST)) or nil)
    handle:clearRouteCache()
    -- The first call of this looks the route up, where route() does not.
    handle:metadata()
    set(headers, "grpc-timeout", grpc_timeout)
  end
  local millis = math.min(wanted, limit)
  if millis > LONGEST then
    return
  end
  local notes = handle:streamInfo():dynamicMetadata()
  notes:set("deadline", "millis", millis)
  notes:set("deadline", "startMicros", tonumber(handle:timestampString(EnvoyTimestampResolution.MICROSECOND)))
  if is_grpc then
    notes:set("deadline", "isGrpc", true)
  end
  if is_callers then
    -- From here on a failure is put down to the deadline: its last tenth or 50 ms, but never its first half.
    local nearly_over = math.max(millis / 2, millis - math.max(50, millis / 10))
    notes:set("deadline", "nearlyOver", string.format("%dms", nearly_over))
  end
end

-- Gives back the status that time_left.lua has hidden from the router.
function envoy_on_response(handle)
  local headers = handle:headers()
  local notes = headers:get(":status") == "499" and handle:streamInfo():dynamicMetadata():get("deadline")
  if notes and notes.hidden then
    headers:replace(":status", notes.hidden.status)
    set(headers, "grpc-status", notes.hidden.grpcStatus)
  end
end
