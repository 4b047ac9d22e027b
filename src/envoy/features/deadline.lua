-- Reads the caller's deadline, starts Envoy's timer for it, and notes it for time_left.lua.
local MILLIS_PER_UNIT = { H = 3600000, M = 60000, S = 1000, m = 1, u = 1e-3, n = 1e-6 }
-- grpc-timeout has at most eight digits.
local LONGEST = 99999999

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
  local running = from_grpc_timeout(grpc_timeout)
  local wanted = math.min(from_header(given), is_grpc and running or math.huge)
  if wanted > LONGEST then
    wanted = math.huge
  end
  if not is_grpc or wanted < running then
    -- Envoy sets the timer from grpc-timeout whenever it looks a route up, even if the request is not gRPC.
    set(headers, "grpc-timeout", wanted <= LONGEST and string.format("%dm", wanted) or nil)
    handle:clearRouteCache()
    -- The first call of this looks the route up, where route() does not.
    handle:metadata()
    if not is_grpc then
      set(headers, "grpc-timeout", grpc_timeout)
    end
  end
  if wanted > LONGEST then
    return
  end
  limit = tonumber(limit) or math.huge
  local notes = handle:streamInfo():dynamicMetadata()
  notes:set("deadline", "millis", math.min(wanted, limit))
  notes:set("deadline", "startMicros", tonumber(handle:timestampString(EnvoyTimestampResolution.MICROSECOND)))
  if is_grpc then
    notes:set("deadline", "isGrpc", true)
  end
  if wanted < limit then
    -- From the last tenth of the time on, or the last 50 ms, a failure is put down to the deadline.
    notes:set("deadline", "nearlyOver", string.format("%dms", math.max(0, wanted - math.max(50, wanted / 10))))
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
