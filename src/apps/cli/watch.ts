import { ConnectAuthRequestType, ConnectResourceEvent, VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { OnlineStatus, ResourceSchema, SessionSchema, SessionStatus } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { CliCommand } from "./command.js";
import { emit, emitJson, emitList, jsonOf, table, tell } from "./output.js";

export function addWatchCommands(program: CliCommand): void {
  program
    .command("watch")
    .description("print each change to the resources and sessions that you can see, from now on")
    .clientAction(async ({ client, json }) => {
      const { CREATE, UPDATE, DELETE } = ConnectResourceEvent;
      const events = await client.connect({
        subscribeResourceEvents: true,
        resourceEventList: [CREATE, UPDATE, DELETE],
        subscribeAuthRequests: true,
      });
      tell("Watching");
      for await (const { case: kind, value } of events) {
        if (kind === "connectResource" && value.resource) {
          const event = ConnectResourceEvent[value.event].toLowerCase();
          const { id, name } = value.resource;
          await (json
            ? emitJson({ event, resource: jsonOf(ResourceSchema, value.resource) })
            : emit(table([[event, id, name]])));
        } else if (kind === "connectAuthRequest" && value.session) {
          const { id, status, identityName } = value.session;
          const state =
            value.requestType === ConnectAuthRequestType.DELETE_SESSION
              ? "deleted"
              : SessionStatus[status].toLowerCase();
          await (json
            ? emitJson({ event: `session ${state}`, session: jsonOf(SessionSchema, value.session) })
            : emit(table([[`session ${state}`, id, identityName]])));
        }
      }
    });

  program
    .command("services")
    .description("list the services that you can discover")
    .argument("[api...]", "only those with one of these APIs; * is any text")
    .clientAction(async ({ client, json }, serviceApi: string[]) => {
      const { resource } = await client.service(VoltAPI).discoverServices({ serviceApi, includeOffline: true });
      await emitList(ResourceSchema, resource, json, ({ id, onlineStatus, name, serviceDescription }) => [
        id,
        OnlineStatus[onlineStatus].toLowerCase(),
        name,
        serviceDescription?.serviceApi.join(", ") ?? "",
      ]);
    });
}
