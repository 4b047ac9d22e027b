-- Reads and removes credentials. A place has a `part` of the request and a `name`.
local function decoded(text)
  return (string.gsub(text, "%%(%x%x)", function(hex)
    return string.char(tonumber(hex, 16))
  end))
end

local function cookies(headers)
  local lines = {}
  for index = 0, headers:getNumValues("cookie") - 1 do
    lines[#lines + 1] = headers:getAtIndex("cookie", index)
  end
  return table.concat(lines, "; ")
end

-- The first value in a query or among the cookies, and the other pairs as they were sent.
local function split(headers, place)
  local is_query, found, others = place.part == "query", nil, {}
  local text = is_query and (string.match(headers:get(":path"), "%?(.*)") or "") or cookies(headers)
  for pair in string.gmatch(text, is_query and "[^&]+" or "[^; \t][^;]*") do
    local name, value = string.match(pair, "^([^=]*)=?(.*)$")
    if (is_query and decoded(name) or name) == place.name then
      found = found or is_query and decoded(value) or string.match(value, '^"(.*)"$') or value
    else
      others[#others + 1] = pair
    end
  end
  return found, others
end

local function bearer_token(headers, name)
  return string.match(headers:get(name) or "", "^[Bb][Ee][Aa][Rr][Ee][Rr] +([^ ].*)")
end

local function read(headers, place)
  local value
  if place.part == "header" then
    value = headers:get(place.name)
  elseif place.part == "bearer" then
    value = bearer_token(headers, place.name)
  else
    value = split(headers, place)
  end
  return value ~= "" and value or nil
end
