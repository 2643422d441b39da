import { FleetAPI } from "../../../gen/voltmesh/v1/fleet_api_pb.js";
import type { CliCommand } from "../command.js";
import { emit, emitJson, table } from "../output.js";

export function addFleetServicesCommand(fleet: CliCommand): void {
  fleet
    .command("services")
    .description("list the gRPC APIs that the devices within your reach offer, with a line for each device")
    .clientAction(async ({ client, json }) => {
      const { devices } = await client.service(FleetAPI).locateFleetDevices({});
      const offers = devices
        .flatMap(({ apis, contact, online }) =>
          apis.map((api) => ({ api, name: contact?.name ?? "", id: contact?.id, online })),
        )
        .sort((a, b) => a.api.localeCompare(b.api) || a.name.localeCompare(b.name));
      if (json) for (const offer of offers) await emitJson(offer);
      else await emit(table(offers.map(({ api, name, online }) => [api, name, online ? "online" : "offline"])));
    });
}
