import type { MessageInitShape } from "@bufbuild/protobuf";
import { VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { VoltParametersSchema } from "../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { type Route, unary } from "../rpc/route.js";
import { apiVersion } from "../version.js";

export type Parameters = MessageInitShape<typeof VoltParametersSchema>;

/** What the node tells about itself. */
export function nodeRoutes(parameters: () => Parameters): Route[] {
  return [
    unary(VoltAPI.method.checkCompatibility, { access: "anyone" }, () => ({ version: apiVersion })),
    unary(VoltAPI.method.getParameters, { access: { privilege: "volt:get-parameters" } }, () => ({
      parameters: parameters(),
    })),
  ];
}
