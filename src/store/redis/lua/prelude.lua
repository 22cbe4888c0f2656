-- Starts the counter script. The files of the kinds follow it, and steps.lua ends it.
--
-- They mirror src/limit, and a property test holds them to it. Every number is a whole one below
-- 2^53, so that a double holds it exactly.

local call, encode, decode = redis.call, struct.pack, struct.unpack
local floor, min, max = math.floor, math.min, math.max

local END_OF_TIME = 9e15
local LARGEST_MAX = 999999999999999
local LARGEST_USED = 4 * LARGEST_MAX
local HOUR, DAY = 36e8, 864e8
local ROLLING, BALANCE = 2, 7
-- As `Action` in step.rs.
local ENFORCE, SHADOW, PROBE, PEEK, REFUND, SPEND, NAME_HOLD, RELEASE, RESET, SET_HOLDS, GRANT, SETTLE =
  1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12
-- After these comes the tally of a settlement.
local REFRESH, LINK, TALLY, TAKE_BACK, REALIGN, FILL, OVERDRAW = 13, 14, 15, 16, 17, 18, 19

local request = ARGV[1]
local now, grace, slot_lease, refused, may_split, step_count, position = decode('<dddBBI4', request)
local time = call('TIME')
local server_now = time[1] * 1e6 + time[2]
if now < 0 then now = server_now end

-- Redis would write a large number with an exponent.
local function digits(number)
  return string.format('%.0f', number)
end

-- Milliseconds to keep a key that counts for nothing from `idle_at` on.
local function lifetime(idle_at)
  return digits((max(idle_at - now, 0) + grace) / 1000)
end

-- A kind is a function that makes four functions: Redis runs this whole text on every call, and so
-- makes only those of the kinds in use. Each takes a step `s`:
--   load    reads the counter into `s`, and returns what is used and what is granted
--   spend   returns the numbers of the receipt
--   change  applies any other amendment, and a settlement too if the kind `settles`
--   report  returns the four numbers from which step_reply.rs makes a reading
-- Windows and balances also have `grant` and `take_back`.

-- What each window or pack gave to a charge that may split, or what was left of a grant.
local draws = ''

local function note_draw(s, receipt, day, resets, amount)
  draws = draws .. encode('<ddddd', s.index - 1, receipt, day or 0, resets or 0, amount)
end

-- What a step's counter has left, given what `load` returned.
local function room(s, used, granted)
  if s.capacity < 0 then return math.huge end
  return max(min(s.capacity + granted, LARGEST_MAX) - used, 0)
end
