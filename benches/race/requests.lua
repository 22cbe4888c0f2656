-- For wrk. Arguments: a file of header lines to send in turn, the pause between a connection's requests in ms, and
-- the length of a body to post.

local requests = {}
local turn = 0

function init(arguments)
  local body = string.rep("x", tonumber(arguments[3]))
  local head = wrk.path .. " HTTP/1.1\r\nHost: api.test\r\nUser-Agent: race\r\nAccept: */*\r\n"
  head = body == "" and "GET " .. head or "POST " .. head .. "Content-Length: " .. #body .. "\r\n"
  for line in io.lines(arguments[1]) do
    requests[#requests + 1] = head .. line .. "\r\n\r\n" .. body
  end
  math.randomseed(os.time())
  turn = math.random(#requests)
  local pause = tonumber(arguments[2])
  if pause > 0 then
    delay = function()
      return pause
    end
  end
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format(
    '{"requests": %d, "seconds": %f, "refused": %d, "broken": %d, "p99": %d}',
    summary.requests,
    summary.duration / 1e6,
    errors.status,
    errors.connect + errors.read + errors.write + errors.timeout,
    latency:percentile(99)
  ))
end
