-- `fixed` and `rolling`: a string of the window's end, what is used, what is granted, its first
-- day, its resets, and a digest of the terms that the ledger has. Format 1 wrote the first three.
-- One that carries over goes on as rollover.lua says.
local function window()
  local book, carrying

  local function carries()
    carrying = carrying or rollover()
    return carrying
  end

  local function carried(s)
    return s.carry and carries().units(s.carry) or 0
  end

  local function month_start(s)
    return s.first_day > 0 and s.first_day * DAY or s.stop - 31 * DAY
  end

  local function open(s)
    local carry, stop, used = s.carry, s.stop, s.used
    s.used, s.granted, s.first_day, s.resets, s.digest, s.is_new = 0, 0, 0, 0, 0, true
    if s.kind == ROLLING then
      s.stop = min(now + s.length, END_OF_TIME)
    elseif s.month then
      s.stop, s.first_day = s.month.stop, s.month.is_monthly and floor(s.month.start / DAY) or 0
    else
      s.stop = now - now % s.length + s.length
    end
    if carry then s.carry = now >= stop and carries().next(s, carry, stop, used) or nil end
  end

  local function read(s)
    local stored = call('GET', s.key)
    s.stop, s.used, s.granted, s.first_day, s.resets, s.digest, s.is_new = 0, 0, 0, 0, 0, 0, false
    s.is_format_1 = stored and #stored == 24
    if s.is_format_1 then
      s.stop, s.used, s.granted = decode('<ddd', stored)
    elseif stored then
      s.stop, s.used, s.granted, s.first_day, s.resets, s.digest = decode('<dddddd', stored)
    end
    s.carry = stored and #stored > 48 and carries().read(stored) or nil
  end

  -- A billed counter is taken to be in the period of this clock, as `Table::other_window` says.
  local function load(s)
    read(s)
    if s.line then
      book = book or ledger()
      if now >= s.stop or now < month_start(s) - HOUR then
        local least = now < s.stop and s.used or 0
        open(s)
        s.is_format_1 = false
        book.recall(s)
        if s.used < least then read(s) end
      end
    elseif s.carry and now >= s.stop then
      open(s)
    end
    if now < s.stop then return s.used, s.granted + carried(s) end
    return 0, 0
  end

  local function today(s)
    return s.month and s.month.is_monthly and floor(max(now, month_start(s)) / DAY) or 0
  end

  -- Call it before the count changes.
  local function take_over(s)
    if s.line and s.is_format_1 then book.take_over(s, min(today(s), floor((s.stop - 1) / DAY))) end
  end

  local function save(s)
    local state = encode('<dddddd', s.stop, s.used, s.granted, s.first_day, s.resets, s.digest)
    if s.carry then state = state .. carries().write(s.carry) end
    if s.carry and s.carry.allowance then
      call('SET', s.key, state)
    elseif s.is_new or s.carry then
      call('SET', s.key, state, 'PX', lifetime(s.stop))
    else
      call('SET', s.key, state, 'KEEPTTL')
    end
  end

  local function write_terms(s)
    book.write_terms(s, 'HSET', carried(s))
    s.digest = s.line.digest
  end

  local function enter(s)
    if now >= s.stop then open(s) end
    if s.rollover or s.carry then carries().enter(s) end
  end

  -- The receipt that a charge would get.
  local function receipt(s)
    if now >= s.stop then open(s) end
    return s.stop, today(s), s.resets
  end

  local function spend(s)
    enter(s)
    take_over(s)
    local before, day = s.used, today(s)
    if s.action == GRANT then
      s.granted = min(s.granted + s.amount, LARGEST_MAX)
    else
      s.used = min(s.used + s.amount, LARGEST_USED)
    end
    if s.line and (book.post(s, day, s.used - before) or s.digest ~= s.line.digest or s.action == GRANT) then
      write_terms(s)
    end
    save(s)
    return s.stop, day, s.resets
  end

  local function reset(s)
    -- A period that has ended keeps its bill.
    if now >= s.stop or s.used == 0 then return end
    take_over(s)
    s.used, s.resets = 0, s.resets + 1
    if s.line then
      book.clear(s)
      write_terms(s)
    end
    save(s)
  end

  -- As `Window::realigned`.
  local function realign(s)
    if now >= s.stop then
      open(s)
    elseif s.stop ~= s.month.stop then
      local kept, carry = s.used - s.amount, s.carry
      open(s)
      if s.line then book.recall(s) end
      s.used, s.carry = max(s.used, kept), carry
      if carry then carry.left_at = 0 end
    end
    if s.is_new then save(s) end
  end

  local function corrected(s)
    if s.action == REFUND then return max(s.used - s.amount, 0) end
    return min(s.used + s.amount, LARGEST_USED)
  end

  -- The counter has left the receipt's period, so only the ledger has it.
  local function correct_line(s)
    s.stop = s.receipt
    book.absorb(s)
    if not book.recall(s) then book.write_terms(s, 'HSETNX', 0) end
    if s.resets <= s.receipt_resets then book.post(s, s.receipt_day, corrected(s) - s.used) end
  end

  -- What the receipt's period carried into this one changes with it.
  local function correct_carry(s)
    local left = s.carry.left + (s.action == REFUND and s.amount or -s.amount)
    s.carry.left, s.digest = max(min(left, LARGEST_USED), -LARGEST_USED), 0
    save(s)
  end

  local function correct(s)
    read(s)
    if s.action == SETTLE and s.length < DAY and now >= s.receipt then
      spend(s)
    elseif s.stop == s.receipt and s.resets <= s.receipt_resets then
      take_over(s)
      local before = s.used
      s.used = corrected(s)
      if s.line then
        book.post(s, s.receipt_day, s.used - before)
        if s.is_format_1 then write_terms(s) end
      end
      save(s)
    elseif s.stop ~= s.receipt then
      if s.carry and s.carry.left_at == s.receipt then correct_carry(s) end
      if s.line then correct_line(s) end
    end
    if s.line then s.line.key = s.line.current_key end
    if s.line or s.carry then load(s) end
  end

  local function change(s)
    if s.action == RESET then
      reset(s)
    elseif s.action == REALIGN then
      if s.month then realign(s) end
    elseif s.action == REFRESH then
      if s.carry or (now < s.stop and not s.is_new) then
        take_over(s)
        enter(s)
        save(s)
      end
    elseif s.action == REFUND or s.action == SETTLE then
      if s.line then s.line.key = s.line.receipt_key end
      correct(s)
    end
  end

  -- What is left where a settlement with the step's receipt goes, as `room_for` in the embedded store.
  local function room_for(s, used, granted)
    if now < s.receipt or s.length < DAY then return room(s, used, granted) end
    read(s)
    local is_known = s.stop == s.receipt
    if s.line and not is_known then
      s.stop, s.line.key, s.carry = s.receipt, s.line.receipt_key, nil
      is_known = book.recall(s)
      s.line.key = s.line.current_key
    end
    local left = is_known and room(s, s.used, s.granted + carried(s)) or s.room
    load(s)
    return left
  end

  -- A link that gave nothing at the decision has not opened its window yet.
  local function settle_link(s)
    if now < s.receipt then
      if s.is_new or now >= s.stop then
        enter(s)
        if s.line then write_terms(s) end
        save(s)
      end
      if s.stop ~= s.receipt then
        s.receipt, s.receipt_day, s.receipt_resets = receipt(s)
        if s.line then s.line.receipt_key = s.line.current_key end
      end
    end
    change(s)
  end

  -- Returns the grant's expiry, serial and level.
  local function grant(s)
    spend(s)
    return s.stop, 0, s.granted
  end

  local function take_back(s, used, granted)
    if s.stop ~= s.receipt or now >= s.stop then return 0 end
    local left = min(max(room(s, used, granted) - s.room, 0), s.amount, s.granted)
    take_over(s)
    s.granted = s.granted - left
    if s.line then
      book.post(s, today(s), 0)
      write_terms(s)
    end
    save(s)
    return left
  end

  local function report(s)
    return s.stop, s.used, s.granted, s.carry and carried(s) or -1
  end

  return {
    load = load, spend = spend, change = change, report = report, settles = true, receipt = receipt,
    room_for = room_for, settle_link = settle_link, grant = grant, take_back = take_back,
  }
end

