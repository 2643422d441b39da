import type { VNode } from "preact";
import { hasKind, Kind } from "../../../base/kinds.js";
import { sessionCode } from "../../../base/text.js";
import { PolicyDecision, SessionStatus, VoltAPI, type VoltClient } from "../../../client/browser/index.js";
import { Button, Dialog, useDialog } from "../actions.js";
import { Head, Problem, Table, Text, When } from "../components.js";
import { type Loaded, useSession } from "../hooks.js";
import { verbOf } from "../wording.js";

interface Request {
  readonly id: string;
  readonly name: string;
  readonly did: string;
  readonly summary: string;
  readonly ms: bigint;
  readonly isForRight?: boolean;
  /** A newcomer is shown the same. */
  readonly code?: string;
  answer(yes: boolean): Promise<unknown>;
  /** For a right on a folder: approves it for all that the folder holds. */
  readonly approveAll?: (() => Promise<unknown>) | undefined;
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
      code: sessionCode(id),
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
      approveAll: hasKind(rule.resourceKind, Kind.folder, Kind.identity)
        ? () => {
            const { id, resourceId, subject, access, extra } = rule;
            return api.saveAccess({
              access: { id, resourceId, subject, access, extra, decision: PolicyDecision.PERMIT, recursive: true },
            });
          }
        : undefined,
      summary: `The right to ${verbOf(rule.access)} “${rule.resourceName || rule.resourceId}”${rule.extra && ` (${rule.extra})`}`,
      answer: (yes: boolean) =>
        api.setAccessRequestDecision({ id: rule.id, decision: yes ? PolicyDecision.PERMIT : PolicyDecision.DENY }),
    })),
  ];
}

export function RequestsView({ requests }: { readonly requests: Loaded<Request[]> }): VNode {
  const [dialog, open] = useDialog();
  const { client } = useSession();
  const answer = (request: Request, yes: boolean): Promise<void> => request.answer(yes).then(requests.reload);
  function approve(request: Request): unknown {
    const { approveAll, name, summary } = request;
    if (!approveAll) return answer(request, true);
    const decide = ({ all }: Record<string, string>): Promise<void> =>
      all ? approveAll().then(requests.reload) : answer(request, true);
    return open((onClose) => (
      <Dialog title={`Approve ${name}?`} submit="Approve" onSubmit={decide} onClose={onClose}>
        <p>
          <Text of={summary} />.
        </p>
        <label>
          <input type="checkbox" name="all" defaultChecked /> Also on all that the folder holds. Without this, it looks
          empty to them.
        </label>
      </Dialog>
    ));
  }
  return (
    <>
      <Head title="Requests" />
      <Problem of={requests.problem} />
      <div class="card">
        <Table
          items={requests.value}
          empty="Nobody is waiting."
          keyOf={({ id }) => id}
          columns={{
            Who: ({ name, did, code }) => (
              <>
                <Text of={name} /> {code && <strong class="mono">{code}</strong>}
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
                <Button main label={`Approve ${request.name}`} onClick={() => approve(request)}>
                  Approve
                </Button>
                <Button label={`Deny ${request.name}`} onClick={() => answer(request, false)}>
                  Deny
                </Button>
              </>
            )
          }
        />
      </div>
      {!!requests.value?.length && (
        <p class="quiet">Anyone can choose any name. Ask a newcomer for the code that they were shown.</p>
      )}
      {dialog}
    </>
  );
}
