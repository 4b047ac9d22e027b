-- Decides whether a request meets its route's rule. Each check gives the name of a refusal, or nil if all is well.
-- HOLDERS has the client for each key's digest. GRANTS has "CLIENT" for one that may call every API, and else each
-- "CLIENT API".

local function contains(list, is_wanted)
  for _, item in ipairs(type(list) == "table" and list or {}) do
    if is_wanted(item) then
      return true
    end
  end
  return false
end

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

local function check_choreo_claims(claims, api, must_subscribe)
  local side = side_of(claims)
  local is_this_api = function(each)
    return type(each) == "table" and each.name == api.name and each.version == api.version
  end
  if claims.token_type == "InternalKey" or (claims.permittedIP or "") ~= "" or (claims.permittedReferer or "") ~= "" then
    return "restricted"
  elseif side ~= "PRODUCTION" and side ~= "SANDBOX" then
    return "keytype"
  elseif must_subscribe and not contains(claims.subscribedAPIs, is_this_api) then
    return "subscription"
  elseif side ~= api.side then
    return side
  end
end

-- Every issuer but the token's own fails with "issuer", so any other cause says more.
local function why_unverified(verified)
  local cause = "issuer"
  for name, failure in pairs(verified) do
    if string.sub(name, 1, 13) == "failed token " then
      local found = CAUSES[failure.message] or "bad_token"
      cause = found ~= "issuer" and (cause == "issuer" or found < cause) and found or cause
    end
  end
  return cause
end

local function has_scopes(granted, lists)
  local is_granted = function(scope)
    if type(granted) == "string" then
      return string.find(" " .. granted .. " ", " " .. scope .. " ", 1, true)
    end
    return contains(granted, function(each)
      return each == scope
    end)
  end
  return not contains(lists, function(any_one)
    return not contains(any_one, is_granted)
  end)
end

local function check_token(request, scopes)
  local rule, claims = request.rule, request.verified.token
  if not bearer_token(request.headers, rule.header) then
    return "no_token"
  elseif not claims then
    return why_unverified(request.verified)
  elseif rule.choreo and claims.token_type == "apiKey" then
    return "restricted"
  end
  local refusal = "issuer"
  for _, issuer in ipairs(rule.issuers) do
    if request.verified[issuer.mark] then
      refusal = rule.choreo and check_choreo_claims(claims, rule.choreo, issuer.subscribes)
        or not has_scopes(claims[issuer.scopeClaim], scopes) and "scope"
      if not refusal then
        return nil
      end
    end
  end
  return refusal
end

-- The good keys that this worker has seen, so that each is hashed once. An edit of the clients starts a new script.
local holders_by_key = {}

local function holder_of(key)
  if not holders_by_key[key] and next(HOLDERS) then
    holders_by_key[key] = HOLDERS[sha256(key)]
  end
  return holders_by_key[key]
end

-- Also gives whose key it is: a client's name, or a JWT's claims.
local function check_key(request, place)
  local rule, key = request.rule, read(request.headers, place)
  local client, claims = key and holder_of(key), request.verified.key
  if not key then
    return "no_key"
  elseif client then
    local may_call = GRANTS[client] or contains(rule.apis, function(api)
      return GRANTS[client .. " " .. api]
    end)
    return not may_call and "other_api" or nil, client
  elseif claims and rule.choreo and rule.choreo.keysSubscribe ~= nil and key == request.headers:get(STAGED_KEY) then
    return check_choreo_claims(claims, rule.choreo, rule.choreo.keysSubscribe), claims
  end
  return "bad_key"
end

-- How far a request has come: nothing sent, something bad, or good and not enough.
local function progress(refusal)
  return (refusal == "no_token" or refusal == "no_key") and 0 or REFUSALS[refusal].status == "401" and 1 or 2
end

-- A requirement fails by its worst credential. Also gives the holder of its first key.
local function check_requirement(request, requirement)
  local worst, first_holder = requirement.scopes and check_token(request, requirement.scopes), nil
  for _, place in ipairs(requirement.keys) do
    local refusal, holder = check_key(request, place)
    first_holder = first_holder or holder
    if refusal and (not worst or progress(refusal) < progress(worst)) then
      worst = refusal
    end
  end
  return worst, first_holder
end

-- A rule fails by the requirement that came nearest.
local function check_rule(request)
  local best, its_holder
  for _, requirement in ipairs(request.rule.anyOf) do
    local refusal, holder = check_requirement(request, requirement)
    if not refusal then
      return nil, holder
    elseif not best or progress(refusal) > progress(best) then
      best, its_holder = refusal, holder
    end
  end
  return best or "unchecked", its_holder
end

local function remove_keys(headers, rule)
  for _, requirement in ipairs(rule.anyOf) do
    for _, place in ipairs(requirement.keys) do
      local found, others
      if place.part ~= "header" then
        found, others = split(headers, place)
      end
      if found and place.part == "query" then
        local path = string.match(headers:get(":path"), "^[^?]*")
        headers:replace(":path", #others > 0 and path .. "?" .. table.concat(others, "&") or path)
      elseif found and #others > 0 then
        headers:replace("cookie", table.concat(others, "; "))
      elseif found then
        headers:remove("cookie")
      end
    end
  end
end

-- Gives the refusal, and the scheme for its challenge.
local function decide(handle)
  local headers, notes = handle:headers(), handle:streamInfo():dynamicMetadata()
  local verified = notes:get(VERIFIED) or {}
  local claims = verified.token or verified.key
  local new_side = PICKS_SIDE and claims and change_side(handle, claims)
  -- Only now, so that it is the rule of the final route.
  local rule = handle:metadata():get("rule")
  if not rule then
    return new_side or "unchecked"
  end
  local refusal, holder = check_rule({ headers = headers, verified = verified, rule = rule })
  if not rule.forwardsKeys then
    remove_keys(headers, rule)
  end
  local is_client = type(holder) == "string"
  local caller = is_client and holder or holder and holder.sub
  if type(caller) == "string" then
    notes:set(NOTES, "caller", caller)
    notes:set(NOTES, "realm", is_client and "client" or "key")
  end
  if refusal then
    local takes_tokens = contains(rule.anyOf, function(requirement)
      return requirement.scopes
    end)
    local takes_either = takes_tokens and contains(rule.anyOf, function(requirement)
      return not requirement.scopes
    end)
    return takes_either and progress(refusal) == 0 and "nothing" or refusal, not takes_tokens and "ApiKey "
  end
  if is_client then
    headers:replace(CLIENT_ID, holder)
  end
  notes:set(NOTES, "granted", true)
end

function envoy_on_request(handle)
  local has_run, name, scheme = pcall(decide, handle)
  if name or not has_run then
    local refusal = REFUSALS[has_run and name or "unchecked"]
    local challenge = (scheme or "Bearer ") .. refusal.challenge
    handle:respond({ [":status"] = refusal.status, ["www-authenticate"] = challenge }, refusal.body)
  end
end
