-- Runs the Argo CD health check, whose path is the argument, on each kind of status.
local function health(observed, holding, reason)
  local conditions = {}
  for index, name in ipairs({ "Ready", "Reconciling", "Stalled" }) do
    conditions[index] = { type = name, status = name == holding and "True" or "False", reason = reason, message = "" }
  end
  obj = { metadata = { generation = 2 }, status = observed and { observedGeneration = observed, conditions = conditions } }
  return dofile(arg[1]).status
end

assert(health(nil) == "Progressing")
assert(health(1, "Ready", "Running") == "Progressing")
assert(health(2, "Ready", "Running") == "Healthy")
assert(health(2, "Ready", "Completed") == "Healthy")
assert(health(2, "Ready", "Suspended") == "Suspended")
assert(health(2, "Reconciling", "Upgrading") == "Progressing")
assert(health(2, "Reconciling", "AwaitingPromotion") == "Suspended")
assert(health(2, "Stalled", "UpgradeFailed") == "Degraded")
