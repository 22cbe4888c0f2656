-- Runs the steps that step_call.rs wrote: the charges of a decision, amendments, or one about a grant.
local makers, kinds = { window, window, sliding, bucket, concurrent, held, balance }, { false, false, false, false }
local REFUSED, DONE, WRONG_MONTH = 0, 1, 2

local steps, key_count, has_month = {}, 0, false
for i = 1, step_count do
  local kind, action, capacity, limit_max, length, amount, receipt, day, resets, calendar, periods, text_count
  kind, action, capacity, limit_max, length, amount, receipt, day, resets, calendar, periods, text_count, position =
    decode('<BBdddddI4I4BBI4', request, position)
  kinds[kind] = kinds[kind] or makers[kind]()
  key_count = key_count + 1
  -- More than eight fields make room for sixteen, so the table need not grow when it is loaded.
  local s = {
    key = KEYS[key_count], kind = kind, action = action, capacity = capacity, max = limit_max,
    length = length, amount = amount, receipt = receipt, fits = true, index = i,
  }
  local corrects = action == REFUND or action == SETTLE or action >= FILL
  if corrects or action == TAKE_BACK then s.receipt_day, s.receipt_resets = day, resets end
  if action == FILL or action == TAKE_BACK then s.room, position = decode('<d', request, position) end
  if periods > 0 then
    s.rollover = { periods = periods - 1 }
    s.rollover.first_boundary, s.rollover.mean_length, position = decode('<dd', request, position)
  end
  if text_count > 0 then
    s.texts = {}
    for j = 1, text_count do s.texts[j], position = decode('<I4c0', request, position) end
  end
  if calendar > 0 then
    local month = { start = 0, stop = 0, is_monthly = calendar > 1 }
    month.start, month.stop, position = decode('<dd', request, position)
    if calendar > 2 then
      local key = KEYS[key_count + 1]
      local line = {
        key = key, current_key = key, stops_from = 0, stops_before = 0, digest = 0, billing = '', counter = '',
        terms = '',
      }
      line.stops_from, line.stops_before, line.digest, line.billing, line.counter, line.terms, position =
        decode('<dddc1I4c0I4c0', request, position)
      key_count = key_count + (corrects and 2 or 1)
      if corrects then line.receipt_key = KEYS[key_count] end
      s.line = line
    end
    s.month, has_month = month, true
  end
  steps[i] = s
end

local is_decision, admitted = steps[1].action <= PEEK, refused == 0
local chained = may_split > 0 and chains(steps, kinds)
for i = 1, step_count do
  local s = steps[i]
  if is_decision then
    s.left = room(s, kinds[s.kind].load(s))
    s.fits = s.amount <= s.left
    if not (s.fits or chained) and (s.action == ENFORCE or s.action == PROBE) then admitted = false end
  elseif s.month then
    kinds[s.kind].load(s)
  end
end

-- The gateway does the calendar and names the month's ledger, from its own clock. If that does not
-- match this clock and these windows, nothing is changed, and it is told enough to ask again.
if has_month then
  local is_wrong = false
  for i = 1, step_count do
    local s = steps[i]
    local month, line = s.month, s.line
    if month then
      local stop = s.action == REALIGN and 0 or s.stop
      if (s.is_new or now >= stop) and (now < month.start or now >= month.stop) then is_wrong, stop = true, 0 end
      if line and stop > 0 and (stop < line.stops_from or stop >= line.stops_before) then is_wrong = true end
      s.planned_stop = stop
    end
  end
  if is_wrong then
    local reply = encode('<dd', WRONG_MONTH, now)
    for i = 1, step_count do
      reply = reply .. encode('<ddddddd', 0, 0, 0, steps[i].planned_stop or 0, 0, 0, 0)
    end
    return reply
  end
end

if is_decision and chained then
  admitted = chained.split() and admitted
  if admitted then chained.spend() end
end

local NOTHING_SPENT, NO_ROOM = -1, -2
local reports = ''
for i = 1, step_count do
  local s = steps[i]
  local kind, receipt, day, resets = kinds[s.kind], NOTHING_SPENT, nil, nil
  if not is_decision then
    -- Only now, since an earlier amendment may have changed the same counter.
    local used, granted = kind.load(s)
    if s.action == GRANT or s.action == TAKE_BACK then
      local granting = grants(KEYS[key_count + 1], KEYS[key_count + 2])
      admitted = (s.action == GRANT and granting.grant or granting.take_back)(s, kind, used, granted)
    elseif s.action >= FILL then
      chained.settle(s, kind, used, granted)
    elseif s.action == SPEND or (s.action == SETTLE and not kind.settles) then
      kind.spend(s)
    else
      kind.change(s)
    end
  elseif not s.fits then
    receipt = NO_ROOM
    if s.has_new_rate then kind.change(s) end
  elseif chained then
    -- A later step may have spent from the same counter.
    kind.load(s)
    if s.spent then receipt, day, resets = unpack(s.spent) end
  elseif admitted and s.amount > 0 and s.action <= SHADOW then
    receipt, day, resets = kind.spend(s)
  end
  reports = reports .. encode('<ddddddd', receipt, day or 0, resets or 0, kind.report(s))
end
return encode('<dd', admitted and DONE or REFUSED, now) .. reports .. draws
