version: v2
modules:
  - path: proto
lint:
  use:
    - STANDARD
    - COMMENT_ENUM
    - COMMENT_MESSAGE
    - COMMENT_RPC
    - COMMENT_SERVICE
  enum_zero_value_suffix: _UNKNOWN
  service_suffix: API
  # gRPC fixed these names long before the style rules.
  ignore:
    - proto/grpc
  # The official client exposes these oneofs under their odd names.
  ignore_only:
    ONEOF_LOWER_SNAKE_CASE:
      - proto/tdx/volt_api/volt/v1/remote.proto
    # The Volt API gives AddRelay the messages of SaveResource.
    RPC_REQUEST_RESPONSE_UNIQUE:
      - proto/tdx/volt_api/volt/v1/volt_api.proto
    RPC_REQUEST_STANDARD_NAME:
      - proto/tdx/volt_api/data/v1/sqlite_database_api.proto
      - proto/tdx/volt_api/volt/v1/volt_api.proto
    RPC_RESPONSE_STANDARD_NAME:
      - proto/tdx/volt_api/data/v1/sqlite_database_api.proto
      - proto/tdx/volt_api/volt/v1/volt_api.proto
breaking:
  use:
    - FILE
