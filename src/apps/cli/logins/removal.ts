import { AccountAPI } from "../../../gen/voltmesh/v1/login_api_pb.js";
import type { CliCommand } from "../command.js";

export function addRemoval(parent: CliCommand, kind: "role" | "user" | "issuer"): void {
  parent
    .command("rm")
    .description(`delete the ${kind}, and end the sessions that came from it; identities and their files stay`)
    .argument("<name>")
    .clientAction(
      async ({ client }, value: string) =>
        void (await client.service(AccountAPI).deleteLogin({ name: { case: kind, value } })),
    );
}
