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

-- The host, if there is one, and the path. Nothing for another scheme, or a path that is relative.
local function split(location)
  local without_scheme = string.gsub(location, "^[Hh][Tt][Tt][Pp][Ss]?://", "//")
  local authority, path = string.match(without_scheme, "^//([^/?#]*)(.*)$")
  if authority then
    return without_usual_port(authority), path
  end
  return nil, string.match(location, "^/.*")
end

function envoy_on_response(handle)
  local headers = handle:headers()
  local request = headers:get(REQUEST) or ""
  headers:remove(REQUEST)
  local scheme, public, target, own_name, own_address = string.match(request, "^(%S+) (%S+) (%S+) (%S+) (%S+)$")
  local host, path = split(headers:get("location") or "")
  if not (scheme and path) or headers:getNumValues("location") > 1 then
    return
  end
  local route = handle:metadata()
  local is_private = host == without_usual_port(own_name) or host == without_usual_port(own_address)
  -- A backend that gets the client's host may put its own port after it. Any other port is another service.
  local with_own_port = string.gsub(public, ":%d*$", "") .. (string.match(own_address, ":%d+$") or "")
  local is_clients = host == without_usual_port(public) or host == without_usual_port(with_own_port)
  if host and not is_private and not (route:get("preservesHost") and is_clients) then
    return
  end
  local base = first_segments(target, tonumber(route:get("baseSegments")))
  -- A backend that heeds x-forwarded-prefix writes the public path itself. If its own paths start like the base path
  -- too, a public one has that start twice.
  local starts_alike = route:get("repeatsBase") or after(base, string.sub(target, #base + 1))
  local is_public = base ~= "" and after(starts_alike and base .. base or base, path)
  if not is_public then
    local rest = after(route:get("path"), path)
    if not rest then
      return
    end
    -- One slash at the start, since a browser takes what follows two for a host.
    path = "/" .. string.match(base .. rest, "^[/\\]*(.*)$")
  end
  headers:replace("location", host and scheme .. "://" .. public .. path or path)
end
