import type { VNode } from "preact";
import { shortAction } from "../../../base/text.js";
import { PolicyDecision, SessionStatus, VoltAPI, type VoltClient } from "../../../client/browser/index.js";
import { Button, Head, Problem, Table, Text, When } from "../components.js";
import { type Loaded, useAction, useSession } from "../hooks.js";

interface Request {
  readonly id: string;
  readonly name: string;
  readonly did: string;
  readonly summary: string;
  readonly ms: bigint;
  readonly isForRight?: boolean;
  answer(yes: boolean): Promise<unknown>;
}

export async function loadRequests(client: VoltClient, signal: AbortSignal): Promise<Request[]> {
  const api = client.service(VoltAPI);
  const [{ session }, { access }] = await Promise.all([
    api.getSessions({ status: SessionStatus.PENDING }, { signal }),
    api.getAccess({ decision: PolicyDecision.PROMPT }, { signal }),
  ]);
  return [
    ...session.map(({ id, identityName: name, identityDid: did, ip, created: ms }) => ({
      id,
      name,
      did,
      ms,
      summary: `Join, from ${ip || "a relay"}`,
      answer: (yes: boolean) =>
        api.saveSession({ session: { id, status: yes ? SessionStatus.LIVE : SessionStatus.REJECTED } }),
    })),
    ...access.map((rule) => ({
      id: rule.id,
      name: rule.identityName,
      did: rule.subject.value ?? "",
      ms: rule.requestTime,
      isForRight: true,
      summary: `The right to ${shortAction(rule.access)} “${rule.resourceName || rule.resourceId}”${rule.extra && ` (${rule.extra})`}`,
      answer: (yes: boolean) =>
        api.setAccessRequestDecision({ id: rule.id, decision: yes ? PolicyDecision.PERMIT : PolicyDecision.DENY }),
    })),
  ];
}

export function RequestsView({ requests }: { readonly requests: Loaded<Request[]> }): VNode {
  const { run, busy, problem } = useAction();
  const { client } = useSession();
  const answer = (request: Request, yes: boolean): Promise<void> =>
    run(() => request.answer(yes).then(requests.reload));
  return (
    <>
      <Head title="Requests" />
      <Problem of={problem || requests.problem} />
      <div class="card">
        <Table
          items={requests.value}
          empty="Nobody is waiting."
          keyOf={({ id }) => id}
          columns={{
            Who: ({ name, did }) => (
              <>
                <Text of={name} />
                <div class="mono quiet">{did}</div>
              </>
            ),
            Wants: ({ summary }) => <Text of={summary} />,
            "Asked.": ({ ms }) => <When ms={ms} />,
          }}
          actions={(request) =>
            request.did === client.identityId && request.isForRight ? (
              <span class="quiet">waiting</span>
            ) : (
              <>
                <Button main disabled={busy} label={`Approve ${request.name}`} onClick={() => answer(request, true)}>
                  Approve
                </Button>
                <Button disabled={busy} label={`Deny ${request.name}`} onClick={() => answer(request, false)}>
                  Deny
                </Button>
              </>
            )
          }
        />
      </div>
      {!!requests.value?.length && <p class="quiet">Anyone can choose any name. The DID is what tells who it is.</p>}
    </>
  );
}
