import type { Logger } from "pino";
import type { Authority } from "../crypto/authority.js";
import { Admissions } from "../identity/admissions.js";
import { Authenticator } from "../identity/authenticator.js";
import { Identities } from "../identity/identities.js";
import { Sessions } from "../identity/sessions.js";
import type { Limits } from "../limits.js";
import { Policy } from "../policy/policy.js";
import { Rules } from "../policy/rules.js";
import { ResourceEditor } from "../resources/editor.js";
import { Tree } from "../resources/tree.js";
import { Dispatcher, type Gate } from "../rpc/dispatcher.js";
import { OpenCalls } from "../rpc/open-calls.js";
import type { Store } from "../store/store.js";
import type { Self } from "./self.js";

export interface Surroundings {
  readonly limits: Limits;
  readonly log: Logger;
  readonly now: () => number;
}

/** The tree, who is there, what they may do, and the call path. Each feature takes the parts that it needs. */
export interface Core extends Surroundings {
  readonly store: Store;
  readonly tree: Tree;
  readonly editor: ResourceEditor;
  readonly rules: Rules;
  readonly policy: Policy;
  readonly sessions: Sessions;
  readonly identities: Identities;
  readonly admissions: Admissions;
  readonly authenticator: Authenticator;
  readonly authority: Authority;
  readonly openCalls: OpenCalls;
  readonly dispatcher: Dispatcher;
}

export function buildCore(store: Store, self: Self, { limits, log, now }: Surroundings): Core {
  const openCalls = new OpenCalls();
  const tree = new Tree(self.id, limits, now);
  const rules = new Rules(openCalls.recheck);
  const policy = new Policy(tree, rules, openCalls.recheck);
  const sessions = new Sessions(openCalls.recheck);
  const identities = new Identities(tree, sessions, self.ownerId);
  const authenticator = new Authenticator({ store, sessions, nodeId: self.id, ownerId: self.ownerId, limits });
  const gate: Gate = {
    identify: (credentials) => authenticator.identify(credentials),
    requireLive: (caller) => authenticator.requireLive(caller),
    requirePrivilege: (caller, privilege) => policy.requirePrivilege(store, caller, privilege),
  };
  return {
    limits,
    log,
    now,
    store,
    tree,
    rules,
    policy,
    sessions,
    identities,
    authenticator,
    openCalls,
    authority: self.authority,
    editor: new ResourceEditor(tree, policy, limits),
    admissions: new Admissions(sessions, identities, limits, now),
    dispatcher: new Dispatcher(gate, openCalls, limits, log),
  };
}
