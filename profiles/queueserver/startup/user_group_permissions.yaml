# `root` bounds every group. `primary` is the group of the `qserver` command.
user_groups:
  root:
    allowed_plans: [null]
    forbidden_plans: [":^_"]
    allowed_devices: [null]
    forbidden_devices: [":^_:?.*"]
    allowed_functions: [null]
    forbidden_functions: [":^_"]
  primary:
    allowed_plans: [":.*"]
    allowed_devices: [":?.*:depth=2"]
    allowed_functions: [operator_request, operator_done]
