import { join } from "node:path";
import type { Option } from "commander";
import { Code, failedPrecondition, hasCode, invalid, VoltError } from "../../base/errors.js";
import { bytesText, printable } from "../../base/text.js";
import type { VoltClient } from "../../client/client.js";
import { AdminAPI } from "../../gen/voltmesh/v1/admin_api_pb.js";
import type { CheckReport } from "../../server/index.js";
import type { CliCommand } from "./command.js";
import { countText, emit, emitJson } from "./output.js";
import { askSecret, readSecretFile } from "./prompts.js";
import { type CommonOptions, withClient } from "./session.js";

interface CheckFlags extends CommonOptions {
  readonly data: string;
  readonly repair?: boolean;
  readonly passphraseFile?: string;
}

/** A running node lists only some of very many faults. */
type Report = CheckReport & { readonly faultCount?: number };

/** With --json all are listed. */
const maxShownFaults = 50;

export function addCheckCommand(program: CliCommand, dataOption: Option): void {
  program
    .command("check")
    .description("read all of a node's data, and verify its indexes, references and hashes; the node may be running")
    .addOption(dataOption)
    .option("--repair", "fix the faults that can be fixed; the node must be stopped")
    .option("--passphrase-file <file>", "a file with the passphrase of the node's key; or set VOLTMESH_PASSPHRASE")
    .action((_options, command: CliCommand) => check(command));
}

async function check(command: CliCommand): Promise<void> {
  const { data, repair, passphraseFile, json, config, node } = command.optsWithGlobals<CheckFlags>();
  const file = passphraseFile || process.env.VOLTMESH_PASSPHRASE_FILE;
  const passphrase = async (): Promise<string> =>
    file
      ? readSecretFile(file)
      : process.env.VOLTMESH_PASSPHRASE || (process.stdin.isTTY ? await askSecret("The node's passphrase: ") : "");

  async function checkRunning(where: string): Promise<void> {
    if (repair) throw failedPrecondition(`--repair needs the folder of a stopped node, and a node is using ${where}`);
    const work = async (client: VoltClient): Promise<void> => {
      const { records, contentBytes, faultCount, faults } = await client.service(AdminAPI).checkStorage({});
      const listed = faults.map(({ text, repairable }) => ({ text, repairable }));
      const found = { records: Number(records), contentBytes: Number(contentBytes), repaired: [], faults: listed };
      await report({ ...found, faultCount }, where, json, "with the node stopped, --repair");
    };
    await withClient(command, work, passphrase);
  }

  const isFolderGiven = command.getOptionValueSource("data") === "cli";
  if (node && isFolderGiven) throw invalid("--node", "cannot go with --data");
  if ((config || node) && !isFolderGiven) return checkRunning("its data");
  const { checkFolder } = await import("../../server/index.js");
  const result = await checkFolder(data, { repair, passphrase }).catch((error: unknown) => {
    if (!hasCode(error, Code.FailedPrecondition) || !error.message.startsWith("another node")) throw error;
  });
  if (result) return report(result, data, json, repair ? undefined : "--repair");
  command.parent?.setOptionValue("config", join(data, "owner.json"));
  return checkRunning(data);
}

async function report(
  result: Report,
  where: string,
  json: boolean | undefined,
  remedy: string | undefined,
): Promise<void> {
  const { records, contentBytes, repaired, faults, faultCount = faults.length } = result;
  await (json ? emitJson({ records, content_bytes: contentBytes, repaired, faults }) : emit(findings(result)));
  if (faultCount === 0) return;
  const repairable = faults.filter((fault) => fault.repairable).length;
  const advice =
    repairable > 0 && remedy
      ? `${remedy} can fix or set aside ${repairable}`
      : "what is lost must be stored again, or come from a backup";
  throw new VoltError(Code.DataLoss, `${countText(faultCount, "fault")} in ${where}; ${advice}`);
}

function findings({ records, contentBytes, repaired, faults }: CheckReport): string {
  const some = (label: string, texts: readonly string[]): string[] => [
    ...texts.slice(0, maxShownFaults).map((text) => `${label}: ${printable(text)}\n`),
    texts.length > maxShownFaults ? `${label}: and ${texts.length - maxShownFaults} more, which --json lists\n` : "",
  ];
  // Unrepairable faults first, or a thousand index faults would hide them.
  const texts = faults.toSorted((a, b) => Number(a.repairable) - Number(b.repairable)).map(({ text }) => text);
  const setAside = repaired.flatMap((text) => /^(.*); a repair only moves it to lost\+found$/.exec(text)?.[1] ?? []);
  const mended = repaired.filter((text) => !setAside.some((start) => text.startsWith(start)));
  const summary = `Checked ${records} records and ${bytesText(contentBytes)} of content${faults.length > 0 ? "" : ": all is sound"}.\n`;
  return [...some("repaired", mended), ...some("moved to lost+found", setAside), ...some("fault", texts), summary].join(
    "",
  );
}
