-- The steps that must be atomic. ARGV[1] names one. On a cluster, all keys of a call are in one slot.
--
-- A guard is a sorted set that logs the explicit changes to one bucket. A marker is its author's 8 bytes and then what
-- changed (a key, a function, or nothing for the whole id), scored with a stamp that only grows. The member 'born'
-- tells this log from any earlier one, and 'lost' stands for the markers that were trimmed.
--
-- A guard's seal is a string that holds its highest score. A miss sets it and any change deletes it, so that a
-- transaction can check many guards with no script.
--
-- A full server refuses a script's first write if that needs memory, and lets the later ones pass. So values are
-- always written first, and a guard never is: a full server still takes removals and clears.

local LIFE = 7 * 24 * 3600
local MARKERS = 4096
local guard, seal = KEYS[1], KEYS[2]
local step = ARGV[1]

local function clock()
  local time = redis.call('TIME')
  return time[1] * 1000000 + time[2]
end

local function birth()
  local score = redis.pcall('ZSCORE', guard, 'born')
  return type(score) == 'string' and -tonumber(score)
end

local function last_stamp()
  return math.max(0, tonumber(redis.call('ZRANGE', guard, -1, -1, 'WITHSCORES')[2]))
end

local function open(now)
  local born = birth()
  if not born then
    redis.call('DEL', guard)
    redis.call('ZADD', guard, -now, 'born')
  end
  return born or now
end

local function renew(now)
  redis.call('EXPIRE', guard, LIFE)
  local old = math.max(redis.call('ZCOUNT', guard, 0, now - LIFE * 1000000), redis.call('ZCARD', guard) - MARKERS)
  if old > 0 then
    local stamp = redis.call('ZRANGE', guard, old, old, 'WITHSCORES')[2]
    redis.call('ZREMRANGEBYRANK', guard, 1, old)
    redis.call('ZADD', guard, stamp, 'lost')
  end
end

local function mark(author, targets)
  local now = clock()
  redis.call('DEL', seal)
  open(now)
  redis.call('EXPIRE', guard, LIFE)
  local stamp, markers = string.format('%.0f', math.max(now, last_stamp() + 1)), {}
  for i, target in ipairs(targets) do
    markers[2 * i - 1], markers[2 * i] = stamp, author .. target
  end
  redis.call('ZADD', guard, unpack(markers))
  renew(now)
end

local function entry_keys()
  local keys = {}
  for i = 3, #KEYS do keys[i - 2] = KEYS[i]:sub(-32) end
  return keys
end

local function starts_with(key, bytes)
  return redis.pcall('GETRANGE', key, 0, #bytes - 1) == bytes
end

-- KEYS: guard, seal, entries. ARGV: author, explicit, expiry, born, basis, then a value for each entry.
-- With 'born' and 'basis', they are the results of misses that saw the guard so. With only 'basis', they replace a
-- record that starts with those bytes. Returns the places of the entries that yielded, or -1 if the log is gone.
if step == 'put' then
  local author, explicit, expiry, born, basis = ARGV[2], ARGV[3] == '1', ARGV[4], ARGV[5], ARGV[6]
  local changed, is_gone = nil, false
  if born ~= '' then
    is_gone = birth() ~= tonumber(born)
    for _, marker in ipairs(is_gone and { 'lost' } or redis.call('ZRANGEBYSCORE', guard, '(' .. basis, '+inf')) do
      -- A scope has already put its own changes in order.
      if marker:sub(1, 8) ~= author then
        changed = changed or {}
        changed[marker:sub(9)] = true
      end
    end
  elseif basis ~= '' and not starts_with(KEYS[3], basis) then
    changed = { [''] = true }
  end

  local values, count, yielded = {}, 0, {}
  for i = 3, #KEYS do
    local key = KEYS[i]
    if changed and (changed[''] or changed[key:sub(-32)] or changed[key:sub(-49, -34)]) then
      yielded[#yielded + 1] = i - 3
    else
      values[count + 1], values[count + 2], count = key, ARGV[i + 4], count + 2
    end
  end
  if count > 0 then redis.call('MSET', unpack(values)) end
  if expiry ~= '' then
    for i = 1, count, 2 do redis.call('EXPIRE', values[i], expiry) end
  end
  if explicit then
    for _, place in ipairs(yielded) do redis.call('UNLINK', KEYS[place + 3]) end
    mark(author, entry_keys())
  end
  return is_gone and -1 or yielded

-- KEYS: guard, seal, and an entry or none. Returns the guard's birth and last stamp, the time, and the entry.
elseif step == 'watch' then
  local now = clock()
  local born = open(now)
  if redis.call('TTL', guard) < LIFE - 3600 then renew(now) end
  local stamp = last_stamp()
  local top = string.format('%.0f', stamp > 0 and stamp or -born)
  -- A full server refuses the seal, which only costs the short cut.
  if redis.pcall('GET', seal) ~= top then redis.pcall('SET', seal, top, 'EX', LIFE) end
  local value = KEYS[3] and redis.pcall('GET', KEYS[3])
  -- A key of another type reads as a damaged record.
  return { born, stamp, now, type(value) == 'table' and '' or value or false }

-- KEYS: guard, seal, entries. ARGV: author, explicit.
elseif step == 'delete' then
  redis.call('UNLINK', unpack(KEYS, 3))
  if ARGV[3] == '1' then mark(ARGV[2], entry_keys()) end

-- KEYS: guard, seal. ARGV: author, then what is being cleared.
elseif step == 'mark' then
  mark(ARGV[2], { unpack(ARGV, 3) })

-- KEYS: guard, seal, entries. ARGV: for each entry, the 12 bytes that give its last use.
elseif step == 'use' then
  for i = 3, #KEYS do
    local old = redis.pcall('GETRANGE', KEYS[i], 20, 31)
    if type(old) == 'string' and #old == 12 then
      local old_high, old_low = struct.unpack('>I4I4', old)
      local high, low = struct.unpack('>I4I4', ARGV[i - 1])
      if high > old_high or (high == old_high and low > old_low) then redis.call('SETRANGE', KEYS[i], 20, ARGV[i - 1]) end
    end
  end

-- KEYS: an entry or a lease. ARGV: how it starts, unless another has replaced it.
elseif step == 'drop' then
  return starts_with(KEYS[1], ARGV[2]) and redis.call('UNLINK', KEYS[1]) or 0

-- KEYS: a lease. ARGV: token, milliseconds. Takes it or renews it. What never expires is no lease.
elseif step == 'lease' then
  if redis.call('PTTL', KEYS[1]) >= 0 and not starts_with(KEYS[1], ARGV[2]) then return 0 end
  redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3])
  return 1
end
