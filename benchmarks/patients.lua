-- For wrk: posts the lines of a file in turn, and prints the rate, p50, p99 and failures.
local requests, turn = {}, 0

function init(arguments)
  for line in io.lines(arguments[1]) do
    requests[#requests + 1] = wrk.format("POST", nil, nil, line)
  end
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function done(summary, latency)
  local errors = summary.errors
  local failures = errors.status + errors.timeout + errors.connect + errors.read + errors.write
  local rate = summary.requests / summary.duration * 1e6
  print(rate, latency:percentile(50) / 1e6, latency:percentile(99) / 1e6, failures)
end
