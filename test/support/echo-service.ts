import { protoUtils } from "@tdxvolt/volt-client-grpc";
import { connect } from "./official.js";

const protobuf = `syntax = "proto3";
package test.echo.v1;
// service NotThis {}
message Words { string text = 1; }
service EchoAPI {
  rpc Echo(Words) returns (Words);
  rpc Chat(stream Words) returns (stream Words);
}`;

export const echoApi = "test.echo.v1.EchoAPI";

export function echoService(description = {}) {
  const service_description = {
    proto_file: [{ file_path: "echo.proto", protobuf }],
    discoverable: "DISCOVERY_MODE_TRUSTED_GLOBAL",
    ...description,
  };
  return { name: "echo", online_status: "ONLINE_STATUS_ONLINE", service_description };
}

/** Has an official client host the service with no server of its own. `log` gets what its handlers see. */
export async function hostEcho(client, description) {
  await connect(client, { accept_invocation: true });
  const { resource } = await client.SetServiceStatus({
    service: echoService({ host_type: "SERVICE_HOST_TYPE_RELAYED", ...description }),
  });
  const methods = protoUtils.getServiceDescriptors(resource);
  const log = [];
  client.on("invoke_request", (call) => {
    const method = call.methodName.split("/").at(-1);
    call.methodDescriptor = methods[method];
    const answer = () => {
      log.push(call.payload.text);
      call.sendResponse({ text: call.payload.text.toUpperCase() });
    };
    answer();
    if (method === "Echo") call.sendEnd();
    else
      call
        .on("payload", answer)
        .on("end", () => call.sendEnd())
        .on("error", () => log.push("(error)"));
  });
  return { resource, log };
}

export async function discoverEcho(client) {
  return (await client.DiscoverServices({ service_api: ["test.echo.*"], include_protobuf: true })).resource[0];
}
