import { invalid, unavailable, unlessForbidden } from "../../base/errors.js";
import { defaultLimits } from "../../base/limits.js";
import { printable } from "../../base/text.js";
import type { Examination } from "../../client/examine.js";
import { MeshAPI } from "../../gen/voltmesh/v1/mesh_api_pb.js";
import type { CliCommand } from "./command.js";
import { emit, emitJson, table } from "./output.js";
import { type CommonOptions, findConfig, forNode, openConfig, withClient } from "./session.js";
import { readRelay, viaHelp } from "./via.js";

/** An examination, and whose machine it was made from. */
type Report = Examination & { readonly from: "here" | "the node" };

export function addDoctorCommand(program: CliCommand): void {
  program
    .command("doctor")
    .description("find the step that fails between here and the node, or between the node and its relays")
    .argument("[relay]", `try only this relay, from this machine: ${viaHelp}`)
    .action(async (relay: string | undefined, _options, command: CliCommand) => {
      if (relay !== undefined && command.optsWithGlobals<CommonOptions>().node)
        throw invalid("--node", "cannot go with a relay");
      const { passed } = await import("../../client/examine.js");
      const reports = relay === undefined ? await examineAll(command) : await examineOne(relay);
      const plain = reports.map(({ from, name, address, findings }) => ({
        from,
        name,
        address,
        findings: findings.map(({ step, ok, detail, advice }) => ({ step, ok, detail, advice })),
      }));
      await (command.optsWithGlobals<CommonOptions>().json
        ? emitJson(plain)
        : emit(reports.map(reportText).join("\n")));
      const failed = reports.filter((report) => !passed(report)).length;
      if (failed > 0) throw unavailable(`${failed} of ${reports.length} checks failed`);
    });
}

async function examineAll(command: CliCommand): Promise<Report[]> {
  const { examineClient, passed } = await import("../../client/examine.js");
  const { config, node } = command.optsWithGlobals<CommonOptions>();
  const own = await examineClient((await forNode(await openConfig(config ?? findConfig()), node)).config);
  const reports: Report[] = own.map((each) => ({ ...each, from: "here" }));
  if (!own.some((each) => passed(each) && each.findings.at(-1)?.step === "session")) return reports;
  await withClient(command, async (client) => {
    const { examinations = [] } = (await client.service(MeshAPI).examineUplinks({}).catch(unlessForbidden)) ?? {};
    reports.push(...examinations.map((each): Report => ({ ...each, from: "the node" })));
  });
  return reports;
}

async function examineOne(given: string): Promise<Report[]> {
  const [{ examineRelay }, { relayAddressFrom }, { generateSigningKey }] = await Promise.all([
    import("../../client/examine.js"),
    import("../../client/invitation.js"),
    import("../../base/crypto/keys.js"),
  ]);
  const user = { key: generateSigningKey(), name: "", limits: defaultLimits, now: Date.now };
  return (await examineRelay("the relay", relayAddressFrom(await readRelay(given)), user)).map((each) => ({
    ...each,
    from: "here",
  }));
}

function reportText({ from, name, address, findings }: Report): string {
  const rows = findings.flatMap(({ step, ok, detail, advice }) => [
    ["", ok ? "ok" : "FAIL", step, detail],
    ...(advice ? [["", "", "", advice]] : []),
  ]);
  return `${printable(`From ${from} to ${name} (${address})`)}\n${table(rows)}`;
}
