import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { type Session, SessionStatus, VoltAPI } from "../../../client/browser/index.js";
import { Button, Dialog, useDialog } from "../actions.js";
import { Badge, Head, Problem, ShortId, Table, Text, When } from "../components.js";
import { useLoaded, usePrivilege, useSession } from "../hooks.js";

export function SessionsView(): VNode {
  const { client, sessionId } = useSession();
  const api = client.service(VoltAPI);
  const sessions = useLoaded(
    async (signal) => (await api.getSessions({}, { signal })).session.sort((a, b) => Number(b.created - a.created)),
    [],
    { onChange: true },
  );
  const [dialog, open] = useDialog();
  const mayDecide = usePrivilege("save-session");
  const set = ({ id }: Session, status: SessionStatus): Promise<void> =>
    api.saveSession({ session: { id, status } }).then(sessions.reload);
  const revoke = (session: Session): void =>
    open((onClose) => (
      <Dialog
        title={`Revoke this session of ${session.identityName}?`}
        submit="Revoke"
        onSubmit={() => set(session, REVOKED)}
        onClose={onClose}
      >
        <p>Its calls end at once, and so do the sessions and links that it has made. Its files stay.</p>
        <p class="quiet">
          Someone who has a login can log in again, until you run <code>voltmesh revoke</code> with their name.
        </p>
      </Dialog>
    ));
  const readmit = (session: Session): void =>
    open((onClose) => (
      <Dialog
        title={`Let ${session.identityName} in again?`}
        submit="Approve"
        onSubmit={() => set(session, LIVE)}
        onClose={onClose}
      >
        <p>
          This session is {SessionStatus[session.status].toLowerCase()}. Whoever has its key gets all its rights back.
        </p>
      </Dialog>
    ));
  const { LIVE, PENDING, REVOKED } = SessionStatus;
  const [showsEnded, setShowsEnded] = useState(false);
  const current = sessions.value?.filter(({ status }) => status === LIVE || status === PENDING);
  const ended = (sessions.value?.length ?? 0) - (current?.length ?? 0);
  return (
    <>
      <Head title="Sessions">
        {ended > 0 && (
          <Button onClick={() => setShowsEnded(!showsEnded)}>
            {showsEnded ? "Hide" : "Show"} {ended} ended
          </Button>
        )}
      </Head>
      <Problem of={sessions.problem} />
      <div class="card">
        <Table
          items={showsEnded ? sessions.value : current}
          empty="There are no sessions."
          keyOf={({ id }) => id}
          columns={{
            Name: ({ id, identityName, origin }) => (
              <>
                <Text of={identityName} />
                {id === sessionId && <span class="quiet"> (this tab)</span>}
                {origin && (
                  <div class="quiet small">
                    <Text of={origin} />
                  </div>
                )}
              </>
            ),
            "State.": ({ status }) => (
              <Badge tone={status === LIVE ? "good" : status === PENDING ? "warn" : "quiet"}>
                {SessionStatus[status].toLowerCase()}
              </Badge>
            ),
            "Identity.": ({ identityDid }) => <ShortId of={identityDid} />,
            "From.": ({ ip }) => <span class="quiet">{ip}</span>,
            "Since.": ({ created }) => <When ms={created} />,
          }}
          actions={(session) =>
            session.status === LIVE
              ? session.id !== sessionId &&
                (mayDecide || session.identityDid === client.identityId) && (
                  <Button label={`Revoke ${session.identityName}`} onClick={() => revoke(session)}>
                    Revoke
                  </Button>
                )
              : mayDecide && (
                  <Button
                    label={`Approve ${session.identityName}`}
                    onClick={() => (session.status === PENDING ? set(session, LIVE) : readmit(session))}
                  >
                    Approve
                  </Button>
                )
          }
        />
      </div>
      {dialog}
    </>
  );
}
