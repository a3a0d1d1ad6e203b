-- Argo CD's health check for a StreamPipeline. See docs/install.md.
local status = obj.status or {}
if status.observedGeneration == obj.metadata.generation then
  for _, condition in ipairs(status.conditions or {}) do
    if condition.status == "True" then
      local health = ({ Ready = "Healthy", Reconciling = "Progressing", Stalled = "Degraded" })[condition.type]
      if condition.reason == "Suspended" or condition.reason == "AwaitingPromotion" then
        health = "Suspended"
      end
      if health then
        return { status = health, message = condition.message }
      end
    end
  end
end
return { status = "Progressing", message = "waiting for the operator to see the latest spec" }
