import { create } from "@bufbuild/protobuf";
import { isLocalAddress } from "../../base/address.js";
import { Code, hasCode, notFound, quote, VoltError } from "../../base/errors.js";
import { hasKind, Kind } from "../../base/kinds.js";
import { shortAction } from "../../base/text.js";
import type { VoltClient } from "../../client/client.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import {
  AccessSchema,
  PolicyDecision,
  type Session,
  SessionSchema,
  SessionStatus,
} from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { AdminAPI, type Job, JobSchema } from "../../gen/voltmesh/v1/admin_api_pb.js";
import { AccountAPI } from "../../gen/voltmesh/v1/login_api_pb.js";
import { each } from "./arguments.js";
import type { CliCommand } from "./command.js";
import { emit, emitJson, emitList, jsonOf, table, tell, timeText } from "./output.js";
import { didOf, isId, whoHelp } from "./people.js";
import type { ConfigFile } from "./session.js";
import { rulesOf } from "./share.js";
import { parseExpiry } from "./times.js";
import { readRelayContacts, viaHelp } from "./via.js";

interface InviteOptions {
  readonly share?: string[];
  readonly write?: boolean;
  readonly expires?: number;
  readonly via?: string[];
  readonly self?: boolean;
}

const selfInvitationSeconds = 600;

export function addGuestCommands(program: CliCommand): void {
  program
    .command("invite")
    .description("print a string with which one guest can join: `voltmesh auth STRING`")
    .option("--share <path>", "let the guest read this; repeatable", each)
    .option("--write", "let the guest also change and add to what is shared")
    .option("--expires <time>", "how long it lasts, such as 30m or 7d (default: 1d; with --self, 10m)", parseExpiry)
    .option("--via <relay>", `have the guest come through this relay: ${viaHelp}; repeatable`, each)
    .option("--self", "for another device of yours: it joins as you, until your session here ends")
    .clientAction(({ client, json, file }, options: InviteOptions) => invite(client, json, file, options));

  program
    .command("requests")
    .description("list who waits to join, and who asks for a right")
    .clientAction(async ({ client, json }) => {
      const api = client.service(VoltAPI);
      const [{ session }, { access }] = await Promise.all([
        api.getSessions({ status: SessionStatus.PENDING }),
        api.getAccess({ decision: PolicyDecision.PROMPT }),
      ]);
      if (json)
        return emitJson({
          sessions: session.map((each) => jsonOf(SessionSchema, each)),
          access: access.map((each) => jsonOf(AccessSchema, each)),
        });
      const joins = session.map(({ id, created, identityName, identityDid, ip }) => [
        id,
        timeText(created),
        `join from ${ip || "a relay"}`,
        identityDid || "-",
        identityName,
      ]);
      const rights = access.map((rule) => [
        rule.id,
        timeText(rule.requestTime),
        `${shortAction(rule.access)} ${rule.resourceName || rule.resourceId}`,
        rule.subject.value ?? "",
        rule.identityName,
      ]);
      await emit(table([...joins, ...rights]));
    });

  program
    .command("approve")
    .description("let a session in, also one that was revoked; or grant a request for a right")
    .argument("<id>", "from `voltmesh requests` or `voltmesh sessions`")
    .option("--expires <time>", "end the session after this long", parseExpiry)
    .clientAction(({ client, json }, id: string, { expires }: { expires?: number }) =>
      answer(client, json, id, true, expires),
    );

  program
    .command("deny")
    .description("turn a request down")
    .argument("<id>", "from `voltmesh requests`")
    .clientAction(({ client, json }, id: string) => answer(client, json, id, false, undefined));

  program
    .command("sessions")
    .description("list the sessions that you may see")
    .argument("[who]", whoHelp)
    .clientAction(async ({ client, json }, who: string | undefined) => {
      const { session } = await client.service(VoltAPI).getSessions({ identityDid: who && (await didOf(client, who)) });
      await emitList(SessionSchema, session, json, sessionRow);
    });

  program
    .command("revoke")
    .description("end a session, or all of someone's and all that is sent to them, at once; their files stay")
    .argument("<who>", `a session's id; or ${whoHelp}`)
    .clientAction(async ({ client, json }, who: string) => {
      const api = client.service(VoltAPI);
      const identityDid = isId(who) ? undefined : await didOf(client, who);
      // Bar logins first, or they could log in again meanwhile. An older node has no logins.
      const isBarred =
        identityDid !== undefined &&
        identityDid !== client.identityId &&
        (await client
          .service(AccountAPI)
          .barLogins({ identityDid, barred: true })
          .then(
            () => true,
            (error: VoltError) =>
              [Code.Unimplemented, Code.PermissionDenied, Code.NotFound].includes(error.code)
                ? false
                : Promise.reject(error),
          ));
      const { session } = await api.getSessions(identityDid ? { identityDid } : { id: who });
      if (session.length === 0 && !isBarred) throw notFound(`you can see no session for ${quote(who)}`);
      for (const { id } of session) await api.saveSession({ session: { id, status: SessionStatus.REVOKED } });
      const revoked = session.map(({ id }) => id);
      const stopped = await stoppedJobs(client, [identityDid, ...session.map((each) => each.identityDid)], revoked);
      if (json) return emitJson({ revoked, stopped: stopped.map((job) => jsonOf(JobSchema, job)) });
      tell(revoked.length > 0 ? `Revoked ${revoked.join(", ")}` : "They have no session, and can no longer log in.");
      for (const job of stopped) tell(jobLine(job));
    });

  program
    .command("reinstate")
    .description("let someone whom you have revoked log in again, and be sent to")
    .argument("<who>", whoHelp)
    .clientAction(async ({ client }, who: string) => {
      await client.service(AccountAPI).barLogins({ identityDid: await didOf(client, who), barred: false });
    });
}

/** The jobs that send to one of these identities, or that one of these sessions set up, and that no longer run. */
async function stoppedJobs(
  client: VoltClient,
  dids: readonly (string | undefined)[],
  sessionIds: readonly string[],
): Promise<Job[]> {
  try {
    const { jobs } = await client.service(AdminAPI).listJobs({});
    return jobs.filter(
      (job) => job.refusal && (dids.includes(job.nodeId) || job.sessionIds.some((id) => sessionIds.includes(id))),
    );
  } catch (error) {
    // The node is an older one, or the caller has ended a session of its own.
    if ([Code.Unimplemented, Code.PermissionDenied, Code.Unauthenticated].some((code) => hasCode(error, code)))
      return [];
    throw error;
  }
}

function jobLine({ kind, resourceId, resourceName, nodeId }: Job): string {
  if (kind === "fleet membership")
    return `Stopped following the fleet of ${nodeId}, whose rules now give nothing here.`;
  if (kind === "relay uplink")
    return `Stopped sending sites and registries to the relay ${nodeId}. It still carries calls, which it cannot read, until \`voltmesh relay rm\`.`;
  return `Stopped the ${kind} of ${quote(resourceName || resourceId)} to ${nodeId}. What it has sent stays there.`;
}

async function invite(
  client: VoltClient,
  json: boolean,
  { config }: ConfigFile,
  options: InviteOptions,
): Promise<void> {
  const [{ formatInvitation }, { relayContactsOf, throughRelays }] = await Promise.all([
    import("../../client/invitation.js"),
    import("../../client/config.js"),
  ]);
  if (options.self ? options.share || options.write : options.write && !options.share)
    throw new VoltError(Code.InvalidArgument, "--write needs --share, and neither goes with --self");
  // A fleet's pass is its holder's own.
  const shared = relayContactsOf(config.volt).map((relay) => (options.self ? relay : { ...relay, pass: undefined }));
  const volt = options.via
    ? throughRelays(config.volt, await readRelayContacts(options.via))
    : { ...throughRelays(config.volt, shared), direct_first: config.volt.direct_first };
  if (volt.relay?.id === volt.id || volt.other_relays?.some(({ id }) => id === volt.id))
    throw new VoltError(Code.InvalidArgument, "--via must be another node than this one");
  const {
    code,
    expires,
    address,
    addresses = volt.addresses,
  } = await (options.self
    ? selfInvitation(client, config.volt.address ?? "", options)
    : guestInvitation(client, options));
  const invitation = formatInvitation({ volt: { ...volt, address, addresses }, code });
  if (json) return emitJson({ invitation, expires: Number(expires) });
  const dialled = volt.relay?.address ?? address;
  const reach = isLocalAddress(dialled) ? ` It names ${dialled}, so it works only on this machine.` : "";
  tell(`It works once, until ${timeText(expires)}, for whoever has it.${reach}`);
  await emit(`${invitation}\n`);
}

type Invite = { code: string; expires: bigint; address: string; addresses?: string[] };

async function guestInvitation(client: VoltClient, { share = [], write, expires }: InviteOptions): Promise<Invite> {
  const shares = (await Promise.all(share.map((path) => rulesOf(client, path, { write })))).flat();
  return client
    .service(AdminAPI)
    .createInvitation({ ttlSeconds: expires, shares: shares.map((rule) => create(AccessSchema, rule)) });
}

async function selfInvitation(
  client: VoltClient,
  address: string,
  { expires: ttl = selfInvitationSeconds }: InviteOptions,
): Promise<Invite> {
  const { token } = await client.service(VoltAPI).getOneTimeToken({ ttl });
  return { code: token, expires: BigInt(Date.now() + ttl * 1000), address };
}

async function answer(
  client: VoltClient,
  json: boolean,
  id: string,
  yes: boolean,
  lifeSeconds: number | undefined,
): Promise<void> {
  const api = client.service(VoltAPI);
  const [session] = id ? (await api.getSessions({ id })).session : [];
  if (session) {
    const expires = lifeSeconds ? BigInt(Date.now() + lifeSeconds * 1000) : 0n;
    await api.saveSession({ session: { id, status: yes ? SessionStatus.LIVE : SessionStatus.REJECTED, expires } });
  } else {
    const { access } = await api.getAccess({ decision: PolicyDecision.PROMPT });
    const rule = access.find((each) => each.id === id);
    if (!rule)
      throw notFound(`you can see no session or request with the id ${quote(id)}; \`voltmesh requests\` lists the ids`);
    if (lifeSeconds) throw new VoltError(Code.InvalidArgument, "--expires is only for a session");
    await api.setAccessRequestDecision({ id, decision: yes ? PolicyDecision.PERMIT : PolicyDecision.DENY });
    if (yes && !json && hasKind(rule.resourceKind, Kind.folder))
      tell("This covers the folder, and not what it holds. `voltmesh share` covers both.");
  }
  if (json) await emitJson({ id, approved: yes });
  else tell(`${yes ? "Approved" : "Denied"} ${session ? `the session of ${session.identityName}` : "the request"}.`);
}

function sessionRow({ id, status, created, expires, ip, identityDid, identityName, origin }: Session): string[] {
  const until = expires && status === SessionStatus.LIVE ? ` until ${timeText(expires)}` : "";
  return [
    id,
    SessionStatus[status].toLowerCase() + until,
    timeText(created),
    ip || "-",
    identityDid || "-",
    identityName + (origin && ` (${origin})`),
  ];
}
