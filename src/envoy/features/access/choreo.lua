-- What Choreo Connect reads from a JWT: its side, and its subscriptions.

local function side_of(claims)
  return claims.keytype == nil and "PRODUCTION" or claims.keytype
end

-- Has the route looked up on the host of the credential's side. Gives that side, if it is another.
local function change_side(handle, claims)
  local headers = handle:headers()
  local host, side = headers:get(":authority"), side_of(claims)
  local is_on_sandbox = string.lower(string.sub(host, 1, #SANDBOX)) == SANDBOX
  if side == (is_on_sandbox and "PRODUCTION" or "SANDBOX") then
    headers:replace(":authority", is_on_sandbox and string.sub(host, #SANDBOX + 1) or SANDBOX .. host)
    headers:replace(CHECKED, CHECKED_VALUE)
    handle:clearRouteCache()
    return side
  end
end

local function is_subscribed(claims, api)
  for _, each in ipairs(type(claims.subscribedAPIs) == "table" and claims.subscribedAPIs or NONE) do
    if type(each) == "table" and each.name == api.name and each.version == api.version then
      return true
    end
  end
  return false
end

local function check_choreo_claims(claims, api, must_subscribe)
  local side = side_of(claims)
  if claims.token_type == "InternalKey" or (claims.permittedIP or "") ~= "" or (claims.permittedReferer or "") ~= "" then
    return "restricted"
  elseif side ~= "PRODUCTION" and side ~= "SANDBOX" then
    return "keytype"
  elseif must_subscribe and not is_subscribed(claims, api) then
    return "subscription"
  elseif side ~= api.side then
    return side
  end
end
