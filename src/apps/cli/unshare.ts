import { Code, hasCode, invalid, notFound, quote } from "../../base/errors.js";
import type { VoltClient } from "../../client/client.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { AdminAPI } from "../../gen/voltmesh/v1/admin_api_pb.js";
import { type ReclaimResponse, TreeAPI } from "../../gen/voltmesh/v1/tree_api_pb.js";
import type { CliCommand } from "./command.js";
import { countText, emitJson, shellWord, tell } from "./output.js";
import { isId, referenceTo, whoHelp } from "./people.js";

type Owned = Pick<ReclaimResponse, "count" | "examples">;

/** The rules to delete, and what they are about. A rule for the holders of a credential names nobody. */
interface Share {
  readonly ruleIds: readonly string[];
  readonly resourceId: string;
  readonly identityDid: string | undefined;
}

const nothing: Owned = { count: 0, examples: [] };
const shownNames = 5;

export function addUnshareCommand(program: CliCommand): void {
  program
    .command("unshare")
    .description("delete someone's rules on a resource, permits and denies alike; or one rule, by its id")
    .argument("<path-or-rule>")
    .argument("[who]", whoHelp)
    .option("--reclaim", "also take over what they have made in it, which otherwise stays theirs")
    .clientAction(
      ({ client, json }, path: string, who: string | undefined, { reclaim = false }: { reclaim?: boolean }) =>
        unshare(client, path, who, reclaim, json),
    );
}

async function unshare(
  client: VoltClient,
  path: string,
  who: string | undefined,
  reclaim: boolean,
  json: boolean,
): Promise<void> {
  const { ruleIds, resourceId, identityDid } = await shareIn(client, path, who);
  if (reclaim && !identityDid) throw invalid("--reclaim", "needs a path and WHO, since that rule names nobody");
  const tree = client.service(TreeAPI);
  // A dry run first, so that nothing changes if the node cannot reclaim.
  if (reclaim) await tree.reclaim({ resourceId, identityDid, dryRun: true });
  for (const id of ruleIds) await client.service(VoltAPI).deleteAccess({ id });
  // After the rules have gone, or the guest could make more meanwhile.
  const reclaimed = reclaim ? await tree.reclaim({ resourceId, identityDid }) : nothing;
  const owned = identityDid ? await ownedBy(client, resourceId, identityDid) : nothing;
  if (ruleIds.length + reclaimed.count + owned.count === 0)
    throw notFound(`${quote(path)} has no rule for ${who}; \`voltmesh can\` shows where a right comes from`);
  const stillReads = identityDid && (await whyReadable(client, resourceId, identityDid));
  if (json) await emitJson({ deleted: ruleIds, reclaimed: reclaimed.count, still_owned: owned.count });
  if (reclaimed.count > 0 && !json) tell(`Took over ${listOf(reclaimed)}.`);
  if (reclaim && owned.count > 0)
    tell(
      `They still own ${listOf(owned)}. That lies outside the folder too, so only the node's owner can take it over.`,
    );
  else tellOwned(owned, who ? path : resourceId, who ?? identityDid ?? "");
  if (stillReads) tell(`They can still read it: ${stillReads}.`);
  if (!identityDid && resourceId)
    tell("What its holders made there stays theirs; `voltmesh unshare PATH WHO --reclaim` takes it over.");
}

async function shareIn(client: VoltClient, path: string, who: string | undefined): Promise<Share> {
  const api = client.service(VoltAPI);
  if (who) {
    const filter = { resourceId: await client.resources.idOf(path), identityDid: await referenceTo(client, who) };
    return { ...filter, ruleIds: (await api.getAccess(filter)).access.map(({ id }) => id) };
  }
  if (!isId(path)) throw invalid("WHO", "is required, unless you give a rule's id from `voltmesh rules`");
  const rule = (await api.getAccess({})).access.find(({ id }) => id === path);
  const identityDid = rule?.subject.case === "identityDid" ? rule.subject.value : undefined;
  return { ruleIds: [path], resourceId: rule?.resourceId ?? "", identityDid };
}

/** For `catch`: these details are not available from an older node, or to a caller who only withdrew a request. */
function unlessUnavailable(error: unknown): undefined {
  if ([Code.Unimplemented, Code.PermissionDenied, Code.NotFound].some((code) => hasCode(error, code))) return undefined;
  throw error;
}

export async function ownedBy(client: VoltClient, resourceId: string, identityDid: string): Promise<Owned> {
  const asked = client.service(TreeAPI).reclaim({ resourceId, identityDid, dryRun: true });
  return (await asked.catch(unlessUnavailable)) ?? nothing;
}

export async function whyReadable(
  client: VoltClient,
  resourceId: string,
  subject: string,
): Promise<string | undefined> {
  const asked = client.service(AdminAPI).explainAccess({ resourceId, subject, access: "read" });
  const answer = await asked.catch(unlessUnavailable);
  return answer?.permitted ? answer.reason : undefined;
}

export function tellOwned(owned: Owned, path: string, who: string): void {
  if (owned.count === 0) return;
  tell(`They still own, and can read and change, ${listOf(owned)}.`);
  tell(`To take that over: voltmesh unshare ${shellWord(path)} ${shellWord(who)} --reclaim`);
}

function listOf({ count, examples }: Owned): string {
  const names = examples.slice(0, shownNames).map(({ name }) => quote(name));
  const shown = names.length > 0 ? `: ${names.join(", ")}${count > names.length ? " and more" : ""}` : "";
  return `${countText(count, "resource")} there${shown}`;
}
