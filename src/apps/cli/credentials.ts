import { permissionDenied } from "../../base/errors.js";
import { SsiAPI } from "../../gen/tdx/volt_api/volt/v1/ssi_api_pb.js";
import { VerifiableCredentialSchema } from "../../gen/tdx/volt_api/volt/v1/ssi_pb.js";
import { splitPair } from "./arguments.js";
import type { CliCommand } from "./command.js";
import { emitJson, emitJsonText, emitLine, jsonOf, tell } from "./output.js";
import { didOf, whoHelp } from "./people.js";
import { parseExpiry } from "./times.js";

interface IssueOptions {
  readonly expires?: number;
  readonly jwt?: boolean;
  readonly asSelf?: boolean;
}

export function addCredentialCommands(program: CliCommand): void {
  const credential = program.command("credential").description("verifiable credentials");

  credential
    .command("issue")
    .description(
      "print a credential that the node signs; its holder presents it with `voltmesh auth --credential FILE`",
    )
    .argument("<who>", whoHelp)
    .argument("<type>", "such as Employee")
    .argument("[name=value...]", "what it says about them")
    .option("--expires <time>", "how long it lasts, such as 90d", parseExpiry)
    .option("--jwt", "sign it as a JWT")
    .option("--as-self", "make yourself the issuer, not the node")
    .clientAction(
      async ({ client, json }, who: string, type: string, claims: string[], { expires, jwt, asSelf }: IssueOptions) => {
        const subject = { ...Object.fromEntries(claims.map(splitPair)), id: await didOf(client, who) };
        const issued = await client.service(SsiAPI).saveCredential({
          verifiableCredential: {
            type: [type],
            subjectJson: JSON.stringify(subject),
            issuerId: asSelf ? client.identityId : "",
          },
          expires: expires ? BigInt(Date.now() + expires * 1000) : 0n,
          jwt,
        });
        tell(`Issued ${issued.id}`);
        await emitJsonText(issued.json, json);
      },
    );

  credential
    .command("revoke")
    .description("invalidate a credential on this node, at once")
    .argument("<id>", "as `credential issue` gave it")
    .clientAction(async ({ client }, id: string) => {
      await client
        .service(SsiAPI)
        .saveCredential({ verifiableCredential: { id: id.replace(/^urn:uuid:/, ""), status: "revoked" } });
    });

  credential
    .command("verify")
    .description("have the node check a credential")
    .argument("<file>")
    .clientAction(async ({ client, json }, file: string) => {
      const { readTextFile } = await import("../../client/json-file.js");
      const value = { credential: [await readTextFile(file)] };
      const [parsed] = (
        await client.service(SsiAPI).parseCredential({ credential: { case: "verifiablePresentation", value } })
      ).verifiableCredential;
      if (!parsed || parsed.problem) throw permissionDenied(`the credential grants nothing: ${parsed?.problem}`);
      await (json
        ? emitJson(jsonOf(VerifiableCredentialSchema, parsed))
        : emitLine(`verified: ${parsed.issuerId} says ${parsed.subjectJson}`));
    });

  program
    .command("did")
    .description("print a DID document from the node's registry")
    .argument("[who]", `${whoHelp} (default: the node)`)
    .clientAction(async ({ client, json }, who: string | undefined) => {
      const did = who ? await didOf(client, who) : client.nodeId;
      const { didDocument } = await client.service(SsiAPI).resolveDID({ did });
      await emitJsonText(didDocument, json);
    });
}
