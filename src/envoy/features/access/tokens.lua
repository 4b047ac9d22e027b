-- Checks the claims of a JWT that Envoy has verified. ISSUERS has what each issuer demands, by its name.

local function claim_at(claims, path)
  for _, key in ipairs(path) do
    if type(claims) ~= "table" then
      return nil
    end
    claims = claims[key]
  end
  return claims
end

local function has_item(list, wanted)
  for _, item in ipairs(type(list) == "table" and list or NONE) do
    if item == wanted then
      return true
    end
  end
  return false
end

local function meets(claims, rule)
  local claim = claim_at(claims, rule.path)
  for _, value in ipairs(rule.values) do
    if claim == value or has_item(claim, value) then
      return true
    end
  end
  return false
end

local function has_scope(claims, issuer, scope)
  if #scope > #issuer.scopePrefix and string.sub(scope, 1, #issuer.scopePrefix) == issuer.scopePrefix then
    scope = string.sub(scope, #issuer.scopePrefix + 1)
  end
  for _, path in ipairs(issuer.scopeClaims) do
    local granted = claim_at(claims, path)
    if has_item(granted, scope) or type(granted) == "string" and string.find(" " .. granted .. " ", " " .. scope .. " ", 1, true) then
      return true
    end
  end
  return false
end

local function check_scopes(claims, issuer, lists)
  for _, any_one in ipairs(lists) do
    local has_one = false
    for _, scope in ipairs(any_one) do
      has_one = has_one or has_scope(claims, issuer, scope)
    end
    if not has_one then
      return "scope"
    end
  end
end

local function check_claims(claims, header, issuer)
  if claims.cnf ~= nil or header.crit ~= nil then
    return "proof"
  elseif issuer.audience and not meets(claims, issuer.audience) then
    return "audience"
  end
  for _, rule in ipairs(issuer.required) do
    if not meets(claims, rule) then
      return "claims"
    end
  end
end

-- Why Envoy has not verified the request's "token" or "key". Every issuer but its own fails with "issuer", so any other
-- cause says more.
local function why_unverified(verified, role)
  local cause, start = "issuer", "failed " .. role .. " "
  for name, failure in pairs(verified) do
    if string.sub(name, 1, #start) == start then
      local found = CAUSES[failure.message] or "bad_token"
      cause = found ~= "issuer" and (cause == "issuer" or found < cause) and found or cause
    end
  end
  return cause
end
