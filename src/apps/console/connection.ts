// Whether the open node answers, and when something on it has changed.

import { useEffect, useState } from "preact/hooks";
import { pause } from "../../base/async/abort.js";
import { hasCode } from "../../base/errors.js";
import {
  type Access,
  AliasType,
  Code,
  ConnectResourceEvent,
  VoltAPI,
  type VoltClient,
} from "../../client/browser/index.js";
import { retryMs, type Session, sessionOver, throttled } from "./hooks.js";

/** A burst of changes reloads the views once. */
const throttleMs = 250;
const heartbeatMs = 2000;
const patienceMs = 3000;

/** No event reports a change of rules. Asking for them also shows that the node still answers. */
async function rulesFor(client: VoltClient, signal: AbortSignal): Promise<Access[]> {
  const api = client.service(VoltAPI);
  const { identityId } = client;
  const { identity } = await api.getIdentity({ lookup: { case: "identityDid", value: identityId } }, { signal });
  const groups = (identity?.alias ?? []).flatMap(({ aliasType, alias }) =>
    aliasType === AliasType.group ? alias : [],
  );
  const answers = await Promise.all(
    [identityId, ...groups].map((identityDid) => api.getAccess({ identityDid }, { signal })),
  );
  return answers.flatMap(({ access }) => access);
}

const digestOf = (rules: readonly Access[]): string =>
  rules.map(({ id, decision, recursive, decisionTime }) => [id, decision, recursive, decisionTime]).join();

export function useConnection(
  client: VoltClient,
  end: Session["end"],
): Pick<Session, "isOnline" | "changes" | "rules"> {
  const [changes, setChanges] = useState(0);
  const [rules, setRules] = useState<readonly Access[]>([]);
  const [isConnected, setConnected] = useState(true);
  const [answers, setAnswers] = useState(true);
  useEffect(() => {
    const stop = new AbortController();
    const { signal } = stop;
    const onChange = throttled(throttleMs, () => setChanges((count) => count + 1));
    async function repeat(
      work: () => Promise<void>,
      onFailure: (error: unknown) => void,
      waitMs: number,
    ): Promise<void> {
      while (!signal.aborted) {
        await work().catch((error: unknown) => {
          if (signal.aborted) return;
          if (hasCode(error, Code.Unauthenticated)) end(sessionOver);
          else onFailure(error);
        });
        await pause(waitMs, signal).catch(() => {});
      }
    }
    async function followEvents(): Promise<void> {
      const { CREATE, UPDATE, DELETE } = ConnectResourceEvent;
      const hello = {
        subscribeResourceEvents: true,
        resourceEventList: [CREATE, UPDATE, DELETE],
        subscribeAuthRequests: true,
      };
      const events = await client.connect(hello, { signal });
      setConnected(true);
      onChange();
      for await (const _ of events) onChange();
    }
    let known = "";
    async function askForRules(): Promise<void> {
      const timer = setTimeout(() => setAnswers(false), patienceMs);
      const found = await rulesFor(client, signal).finally(() => clearTimeout(timer));
      setAnswers(true);
      if (digestOf(found) === known) return;
      known = digestOf(found);
      setRules(found);
      onChange();
    }
    void repeat(followEvents, () => setConnected(false), retryMs);
    void repeat(askForRules, (error) => setAnswers(!hasCode(error, Code.Unavailable)), heartbeatMs);
    return () => stop.abort();
  }, [client]);
  return { isOnline: isConnected && answers, changes, rules };
}
