import type { Command } from "commander";
import { AccountAPI } from "../../../gen/voltmesh/v1/login_api_pb.js";
import { withClient } from "../session.js";

export function addRemoval(parent: Command, kind: "role" | "user" | "issuer"): void {
  parent
    .command("rm")
    .description(`delete the ${kind}, and end the sessions that came from it; identities and their files stay`)
    .argument("<name>")
    .action((value: string, _options, command: Command) =>
      withClient(
        command,
        async (client) => void (await client.service(AccountAPI).deleteLogin({ name: { case: kind, value } })),
      ),
    );
}
