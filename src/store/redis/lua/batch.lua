-- Many decisions in one call, where each is the usual case: buckets and windows that need no conversion, no carry
-- and no new line on the bill. It hands any other back untouched, for steps.lua. batch/call.rs has the encoding.
--
-- It reads each counter once, decides on plain numbers, and writes each counter once. It replies with the counters as
-- it found them, from which the gateway works out the readings.
local call, encode, decode = redis.call, struct.pack, struct.unpack
local KEYS, ARGV = KEYS, ARGV

local END_OF_TIME, LARGEST_MAX, DAY = 9e15, 999999999999999, 864e8
local ROLLING, BUCKET = 2, 4
local HANDED_BACK = 255
local ZERO = '\0\0\0\0\0\0\0\0'

local header = ARGV[1]
local now, grace, counter_count, rule_count, charge_count, position = decode('<ddBBB', header)
if now < 0 then
  local time = call('TIME')
  now = time[1] * 1e6 + time[2]
end

local stored = call('MGET', unpack(KEYS, 1, counter_count))
-- For each counter. They start as copies of `stored` only to have its size, since growing a table is slow.
--   left     the units that it has room for, or false to hand its decisions back
--   taken    the units that this call takes from it
--   used     what a window has used, or a bucket misses
--   idle_at  when the stored window ends or the stored bucket is full, or false if a new one is needed
local left, taken, used, idle_at = { unpack(stored) }, { unpack(stored) }, { unpack(stored) }, { unpack(stored) }

-- Redis is slow to turn a number into an argument, and a batch needs the same few again and again.
local texts = {}
local function digits(number)
  local text = texts[number] or string.format('%.0f', number)
  texts[number] = text
  return text
end

-- Milliseconds to keep a key that counts for nothing after `wait`.
local function lifetime(wait)
  local micros = wait + grace
  return digits((micros - micros % 1000) / 1000 + 1)
end

-- Each reader puts zeros in place of a missing value, since the reply gives each counter a fixed length.
local function read_buckets(rule)
  local capacity, rate, length, ceiling = rule.capacity, rule.rate, rule.length, rule.ceiling
  for i = rule.first, rule.last do
    local missing, is_usual = 0, ceiling >= 0
    if stored[i] then
      local whole, part, unit, as_of, stored_rate = decode('<ddddd', stored[i])
      missing = whole * length + part
      is_usual = unit == length and stored_rate == rate and as_of <= now and missing <= ceiling
      idle_at[i] = as_of + missing / rate
      missing = missing - (now - as_of) * rate
      if missing < 0 then missing = 0 end
    else
      stored[i], idle_at[i] = ZERO:rep(5), false
    end
    left[i], taken[i], used[i] = is_usual and capacity - (missing + -missing % length) / length, 0, missing
  end
end

local function read_windows(rule)
  local capacity, ceiling, digest, has_calendar = rule.capacity, rule.ceiling, rule.digest, rule.has_calendar
  local format = has_calendar and '<dddddd' or '<ddd'
  for i = rule.first, rule.last do
    local value, stop, units, granted, first_day, _, stored_digest = stored[i], 0, 0, 0, 0, 0, 0
    local is_plain = value and #value == 48
    if is_plain then
      stop, units, granted, first_day, _, stored_digest = decode(format, value)
    else
      stored[i] = ZERO:rep(6)
    end
    local room
    if now < stop then
      room = units <= ceiling and (granted > 0 and math.min(capacity + granted, LARGEST_MAX) or capacity) - units
      if has_calendar then
        local is_early = first_day ~= rule.first_day and now < (first_day > 0 and first_day * DAY or stop - 31 * DAY)
        if stop ~= rule.stop or is_early or (digest > 0 and stored_digest ~= digest) then room = false end
      end
    else
      room, stop = (is_plain or not value) and digest == 0 and ceiling >= 0 and capacity, false
    end
    left[i], taken[i], used[i], idle_at[i] = room, 0, units, stop
  end
end

-- SETRANGE keeps a key's expiry, and takes about 40% fewer instructions than SET with one. So the expiry is set only
-- when the time at which the bucket is full enters another span of half the grace. The other half always remains.
local function write_buckets(rule)
  local rate, length, span = rule.rate, rule.length, grace / 2
  for i = rule.first, rule.last do
    if taken[i] > 0 then
      local missing = used[i] + taken[i] * length
      local part, full_at = missing % length, now + missing / rate
      local value = encode('<ddddd', (missing - part) / length, part, length, now, rate)
      if idle_at[i] and idle_at[i] >= full_at - full_at % span then
        call('SETRANGE', KEYS[i], '0', value)
      else
        call('SET', KEYS[i], value, 'PX', lifetime(missing / rate))
      end
    end
  end
end

-- Offsets 8 and 40 of a window hold what is used, and the digest.
local line = 0
local function write_windows(rule)
  local is_billed = rule.digest > 0
  for i = rule.first, rule.last do
    local units = taken[i]
    if is_billed then line = line + 1 end
    if units > 0 and not idle_at[i] then
      local value = encode('<dddddd', rule.stop, units, 0, rule.first_day, 0, 0)
      call('SET', KEYS[i], value, 'PX', lifetime(rule.stop - now))
    elseif units > 0 then
      call('SETRANGE', KEYS[i], '8', encode('<d', used[i] + units))
      -- On a day's first use, steps.lua writes the line's terms again. Without a digest, the next decision goes there.
      if is_billed and call('HINCRBY', KEYS[counter_count + line], ARGV[2 + line], digits(units)) == units then
        call('SETRANGE', KEYS[i], '40', ZERO)
      end
    end
  end
end

local rules = {}
for r = 1, rule_count do
  local kind, first, last, capacity, rate, length, ceiling, stop, first_day, from, till, digest
  kind, first, last, capacity, rate, length, ceiling, stop, first_day, from, till, digest, position =
    decode('<BBBddddddddd', header, position)
  -- The gateway did the calendar by its own clock. No counter is below this ceiling, so all are handed back.
  if now < from or now >= till then ceiling = -1 end
  local has_calendar = stop > 0
  if not has_calendar then
    stop = math.min(kind == ROLLING and now + length or now - now % length + length, END_OF_TIME)
  end
  rules[r] = {
    first = first, last = last, capacity = capacity, rate = rate, length = length, ceiling = ceiling, stop = stop,
    first_day = first_day, digest = digest, has_calendar = has_calendar,
    write = kind == BUCKET and write_buckets or write_windows,
  }
  local read = kind == BUCKET and read_buckets or read_windows
  read(rules[r])
end

-- By charge: the units that must fit or the decision is refused, and the units that it takes if they fit.
local needs, takes = {}, {}
for c = 1, charge_count do needs[c], takes[c], position = decode('<dd', header, position) end

-- A group is one decision, `count` times over. Its verdict is how many of them are admitted.
local groups, start, verdicts = { ARGV[2]:byte(1, -1) }, 1, {}
while groups[start] do
  local admitted, last = groups[start], start + 2 * groups[start + 1]
  for at = start + 2, last, 2 do
    local room, charge = left[groups[at]], groups[at + 1]
    if not room then
      admitted = HANDED_BACK
      break
    end
    local need = needs[charge]
    if room < need * admitted and need > 0 then
      if room < need then
        admitted = 0
      elseif takes[charge] > 0 then
        admitted = (room - room % need) / need
      end
    end
  end
  for at = start + 2, admitted == HANDED_BACK and 0 or last, 2 do
    local i, take = groups[at], takes[groups[at + 1]]
    local room, units = left[i], take * admitted
    -- Only a shadow charge can lack room here.
    if units > room then units = room > 0 and room - room % take or 0 end
    left[i], taken[i] = room - units, taken[i] + units
  end
  verdicts[#verdicts + 1], start = admitted, last + 2
end

for r = 1, rule_count do rules[r].write(rules[r]) end
return { now, string.char(unpack(verdicts)), table.concat(stored) }
