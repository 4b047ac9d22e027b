-- Turns a Location that points into the backend's URL into the public one.
local REQUEST = "x-hourgate-request"

local function without_usual_port(authority)
  return string.lower(string.match(authority, "^(.*):80$") or string.match(authority, "^(.*):443$") or authority)
end

-- What follows `prefix` in `path`, if `path` is at or under it.
local function after(prefix, path)
  local rest = string.sub(path, #prefix + 1)
  return string.sub(path, 1, #prefix) == prefix and string.find(rest .. "/", "^[/?#]") and rest
end

local function first_segments(path, count)
  return string.match(path, "^" .. string.rep("/[^/?]*", count)) or ""
end

function envoy_on_response(handle)
  local headers = handle:headers()
  local request, location = headers:get(REQUEST), headers:get("location")
  headers:remove(REQUEST)
  local scheme, public, target, own_name, own_address = string.match(request or "", "^(%S+) (%S+) (%S+) (%S+) (%S+)$")
  if not (scheme and location) or headers:getNumValues("location") > 1 then
    return
  end
  local route = handle:metadata()
  local base = first_segments(target, tonumber(route:get("baseSegments")))
  local authority, path = string.match(location, "^[Hh][Tt][Tt][Pp][Ss]?://([^/?#]*)(.*)$")
  if not authority then
    authority, path = string.match(location, "^//([^/?#]*)(.*)$")
  end
  local host = authority and without_usual_port(authority)
  if host ~= without_usual_port(own_name) and host ~= without_usual_port(own_address) then
    local is_own = not host and string.sub(location, 1, 1) == "/"
      or host == without_usual_port(public) and route:get("preservesHost")
    path = path or location
    -- A backend that has heeded x-forwarded-prefix has written the public path itself.
    if not is_own or route:get("knowsPrefix") and base ~= "" and after(base, path) then
      return
    end
  elseif route:get("knowsPrefix") and after(base, path) and not after(base, string.sub(target, #base + 1)) then
    return headers:replace("location", scheme .. "://" .. public .. path)
  end
  local rest = after(route:get("path"), path)
  if not rest then
    return
  end
  -- One slash at the start, since a browser takes what follows two for a host.
  path = "/" .. string.match(base .. rest, "^[/\\]*(.*)$")
  headers:replace("location", authority and scheme .. "://" .. public .. path or path)
end
