-- Decides whether a request meets its route's rule. Each check gives the name of a refusal, or nil if all is well.
-- HOLDERS has the client for each key's digest. GRANTS has "CLIENT" for one that may call every API, and else each
-- "CLIENT API". ROLES has each "CLIENT ROLE", and RENAMED the clients that no list admits yet.

local function contains(list, is_wanted)
  for _, item in ipairs(list) do
    if is_wanted(item) then
      return true
    end
  end
  return false
end

local function check_token(request, demand)
  local rule, claims = request.rule, request.verified.token
  if not bearer_token(request.headers, rule.header) then
    return "no_token"
  elseif not claims then
    return why_unverified(request.verified, "token")
  elseif rule.choreo and claims.token_type == "apiKey" then
    return "restricted"
  end
  local nearest = "issuer"
  for _, name in ipairs(demand.issuers) do
    local issuer = ISSUERS[name]
    local header = issuer and request.verified[issuer.mark]
    if header then
      local refusal = check_claims(claims, header, issuer)
        or rule.choreo and check_choreo_claims(claims, rule.choreo, issuer.subscribes)
        or check_scopes(claims, issuer, demand.scopes)
      if not refusal then
        return nil
      end
      nearest = nearest == "scope" and nearest or refusal
    end
  end
  return nearest
end

-- The good keys that this worker has seen, so that each is hashed once. An edit of the clients starts a new script.
local holders_by_key = {}

local function holder_of(key)
  if not holders_by_key[key] and next(HOLDERS) then
    holders_by_key[key] = HOLDERS[sha256(key)]
  end
  return holders_by_key[key]
end

local function check_client(client, demand, apis)
  local may_call = GRANTS[client] or contains(apis, function(api)
    return GRANTS[client .. " " .. api]
  end)
  if not may_call then
    return "other_api"
  elseif demand.clients and (RENAMED[client] or not has_item(demand.clients, client)) then
    return "other_client"
  end
  for _, role in ipairs(demand.roles or NONE) do
    if not ROLES[client .. " " .. role] then
      return "role"
    end
  end
end

-- Also gives whose key it is: a client's name, or a JWT's claims.
local function check_key(request, demand, key)
  local rule, client, claims = request.rule, key and holder_of(key), request.verified.key
  if not key then
    return "no_key"
  elseif client then
    return check_client(client, demand, rule.apis), client
  elseif not rule.choreo or rule.choreo.keysSubscribe == nil or key ~= request.headers:get(STAGED_KEY) then
    return "bad_key"
  elseif not claims then
    return why_unverified(request.verified, "key") == "no_keys" and "no_keys" or "bad_key"
  end
  local is_for_clients = demand.clients or demand.roles
  return is_for_clients and "other_client" or check_choreo_claims(claims, rule.choreo, rule.choreo.keysSubscribe), claims
end

-- How far a request has come: nothing sent, something bad, good and not enough, or perhaps good.
local PROGRESS = { ["401"] = 1, ["403"] = 2, ["503"] = 3 }

local function progress(refusal)
  return (refusal == "no_token" or refusal == "no_key") and 0 or PROGRESS[REFUSALS[refusal].status]
end

-- A requirement fails by its worst credential. Also gives the holder of its first key.
local function check_requirement(request, requirement)
  local worst, first_holder, places = requirement.token and check_token(request, requirement.token), nil, nil
  for _, demand in ipairs(requirement.keys or NONE) do
    local key, place = read(request.headers, demand), demand.part .. demand.name
    local refusal, holder = check_key(request, demand, key)
    if key then
      places = places or {}
      refusal = (places[key] or place) ~= place and "same_key" or refusal
      places[key] = place
    end
    first_holder = first_holder or holder
    if refusal and (not worst or progress(refusal) < progress(worst)) then
      worst = refusal
    end
  end
  return worst, first_holder
end

-- A rule fails by the requirement that came nearest. If it is met, the third result is the requirement that was.
local function check_rule(request)
  local best, its_holder
  for _, requirement in ipairs(request.rule.anyOf) do
    local refusal, holder = check_requirement(request, requirement)
    if not refusal then
      return nil, holder, requirement
    elseif not best or progress(refusal) > progress(best) then
      best, its_holder = refusal, holder
    end
  end
  return best or "unchecked", its_holder
end

local function remove_keys(headers, rule)
  for _, requirement in ipairs(rule.anyOf) do
    for _, place in ipairs(requirement.keys or NONE) do
      local found, others
      if place.part == "query" or place.part == "cookie" then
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

-- A request may get in by a key, or as nobody, and also have a token that would not have let it in. Envoy has then
-- given the backend that token's claims already.
local function disown_unfit_token(request, notes)
  local is_fit = contains(request.rule.anyOf, function(requirement)
    return requirement.token and not check_token(request, requirement.token)
  end)
  if not is_fit then
    notes:set(VERIFIED, "token", false)
    for _, name in ipairs(VOUCHED) do
      request.headers:remove(name)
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
  local request = { headers = headers, verified = verified, rule = rule }
  local refusal, holder, met = check_rule(request)
  if met and not met.token and verified.token then
    disown_unfit_token(request, notes)
  end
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
      return requirement.token
    end)
    local takes_either = takes_tokens and contains(rule.anyOf, function(requirement)
      return not requirement.token
    end)
    local takes_bearer = takes_tokens or rule.anyOf[1].keys[1].part == "bearer"
    return takes_either and progress(refusal) == 0 and "nothing" or refusal, not takes_bearer and "ApiKey "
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
