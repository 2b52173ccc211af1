# For start-re-manager: the group "primary" may run every plan on every device, and no function.
user_groups:
  root:
    allowed_plans: [null]
    forbidden_plans: [":^_"]
    allowed_devices: [null]
    forbidden_devices: [":^_:?.*"]
  primary:
    allowed_plans: [":.*"]
    allowed_devices: [":?.*:depth=3"]
