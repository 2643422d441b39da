version: v2
inputs:
  - proto_file: examples/grpc/greeter.proto
plugins:
  - local: protoc-gen-es
    out: examples/grpc/gen
    opt:
      - target=js
