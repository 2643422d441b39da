import { Code, failedPrecondition, invalid, notFound, permissionDenied, quote, VoltError } from "../../base/errors.js";
import { hasKind, Kind } from "../../base/kinds.js";
import type { Reader } from "../../core/store/table.js";
import { AccountAPI, type ChangeUserRequest } from "../../gen/voltmesh/v1/login_api_pb.js";
import { type Caller, type Route, unary } from "../../rpc/route.js";
import { groupIds, newIdentity } from "./identities.js";
import { checkCount, type LoginParts, loginName } from "./parts.js";
import type { Passkeys } from "./passkeys.js";
import { sourceOfUser, type UserRecord, type Users, userMessage } from "./users.js";

const privilege = "volt:save-login";

interface Change {
  /** On the user as it is in the transaction. */
  apply?(user: UserRecord): UserRecord;
  readonly answer?: Partial<Record<"totpUri" | "optionsJson" | "ticket", string>>;
}

/** Making users, and changing how they log in. */
export function userRoutes(parts: LoginParts, users: Users, passkeys: Passkeys): Route[] {
  const { store, tree, sessions, leases, identities, policy, audit, limits, now } = parts;

  function requireRightOver(reader: Reader, caller: Caller, did: string): void {
    policy.requirePrivilege(reader, caller, privilege);
    if (did === identities.ownerId && !caller.isOwner)
      throw permissionDenied("only the node's owner may change how it logs in");
  }

  /** Only those with the privilege learn which names exist. */
  function named(reader: Reader, caller: Caller, username: string): UserRecord {
    const own = users.of(reader, caller.identityId);
    const name = username && loginName("username", username);
    if (own && [own.name, ""].includes(name)) return own;
    if (!name) throw notFound("your identity has no user name; the node's owner can run `voltmesh user add`");
    policy.requirePrivilege(reader, caller, privilege);
    return users.require(reader, name);
  }

  /** Needs a recent login, so that a token or an unattended session cannot be turned into lasting access. */
  function toChange(reader: Reader, caller: Caller, username: string): UserRecord {
    const user = named(reader, caller, username);
    const session = sessions.get(reader, caller.sessionId);
    const isFresh =
      session?.lease?.source === sourceOfUser(user.name) && now() - session.createdMs < limits.loginTicketMs;
    if (isFresh) return user;
    if (!policy.hasPrivilege(reader, caller, privilege))
      throw permissionDenied(`log in again as ${quote(user.name)} first: only a new login may change this`);
    requireRightOver(reader, caller, user.did);
    return user;
  }

  /** Does what is slow, before the transaction. */
  async function prepare(before: UserRecord, change: ChangeUserRequest["change"]): Promise<Change> {
    const setting = (fields: Partial<UserRecord>): Change => ({ apply: (user) => ({ ...user, ...fields }) });
    if (change.value === false) throw invalid("change", "must not be false");
    switch (change.case) {
      case "password":
        return setting({ password: await users.passwords.hash(change.value) });
      case "removePassword":
        return setting({ password: undefined });
      case "beginTotp": {
        const { seed, uri } = (await import("./totp.js")).newSeed(
          tree.get(store, tree.rootId)?.name ?? "",
          before.name,
        );
        return { ...setting({ unconfirmedSeed: seed }), answer: { totpUri: uri } };
      }
      case "confirmTotp": {
        const seed = before.unconfirmedSeed;
        if (!seed) throw failedPrecondition("there is no seed to confirm; begin first");
        const lastStep = (await import("./totp.js")).stepOf(seed, change.value, now());
        if (lastStep === undefined) throw invalid("the code", "is wrong; check the app's clock, and the node's");
        return setting({ totp: { seed, lastStep }, unconfirmedSeed: undefined });
      }
      case "removeTotp":
        return setting({ totp: undefined, unconfirmedSeed: undefined });
      case "beginPasskey":
        return { answer: await passkeys.beginAdding(before, change.value) };
      case "addPasskey": {
        const added = await passkeys.finishAdding(before, change.value);
        const others = (user: UserRecord): UserRecord["passkeys"] => user.passkeys.filter(({ id }) => id !== added.id);
        return { apply: (user) => ({ ...user, passkeys: checkCount("passkeys", [...others(user), added], limits) }) };
      }
      case "removePasskey":
        if (!before.passkeys.some(({ id }) => id === change.value)) throw notFound("the user has no such passkey");
        return { apply: (user) => ({ ...user, passkeys: user.passkeys.filter(({ id }) => id !== change.value) }) };
      default:
        throw invalid("change", "is required");
    }
  }

  return [
    unary(AccountAPI.method.createUser, { access: { privilege } }, async (request, { caller }) => {
      const name = loginName("username", request.username);
      const password = await users.passwords.hash(request.password);
      return store.write(async (tx) => {
        if (users.get(tx, name)) throw new VoltError(Code.AlreadyExists, `there is already a user ${quote(name)}`);
        const identity = identities.find(tx, request.identityDid || (await newIdentity(parts, tx, name)));
        if (!identity || hasKind(identity.kinds, Kind.group))
          throw invalid("identity_did", "must be an identity on this node, and no group");
        const did = identity.id;
        const other = users.of(tx, identity.id);
        requireRightOver(tx, caller, did);
        if (other) throw new VoltError(Code.AlreadyExists, `that identity is already the user ${quote(other.name)}`);
        await parts.identities.setGroups(tx, did, groupIds(parts, tx, request.groups), []);
        audit.record(tx, "grant", caller, `made the user ${quote(name)} for ${did}`);
        return { user: userMessage(users.put(tx, { name, did, password, passkeys: [] })) };
      });
    }),

    unary(AccountAPI.method.getUser, { access: "session" }, ({ username }, { caller }) => ({
      user: userMessage(named(store, caller, username)),
    })),

    unary(AccountAPI.method.changeUser, { access: "session" }, async ({ username, change }, { caller }) => {
      const before = toChange(store, caller, username);
      const { apply, answer } = await prepare(before, change);
      if (!apply) return { ...answer, user: userMessage(before) };
      return store.write(async (tx) => {
        const user = apply(toChange(tx, caller, before.name));
        if (user.did !== before.did) throw new VoltError(Code.Aborted, "the user has been replaced meanwhile");
        if (!user.password && user.passkeys.length === 0)
          throw failedPrecondition("the user must keep a password or a passkey");
        if (change.case === "password") await leases.endAll(tx, sourceOfUser(user.name), user.did, caller.sessionId);
        audit.record(tx, "grant", caller, `changed the user ${quote(user.name)}: ${change.case}`);
        return { ...answer, user: userMessage(users.put(tx, user)) };
      });
    }),
  ];
}
