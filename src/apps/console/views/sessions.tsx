import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { type Session, SessionStatus, VoltAPI } from "../../../client/browser/index.js";
import { Badge, Button, Dialog, Head, Problem, ShortId, Table, Text, When } from "../components.js";
import { useAction, useLoaded, useSession } from "../hooks.js";

export function SessionsView(): VNode {
  const { client, sessionId, changes } = useSession();
  const api = client.service(VoltAPI);
  const sessions = useLoaded(
    async (signal) => (await api.getSessions({}, { signal })).session.sort((a, b) => Number(b.created - a.created)),
    [changes],
  );
  const { run, problem } = useAction();
  const [toConfirm, setToConfirm] = useState<Session>();
  const set = (id: string, status: SessionStatus): Promise<void> =>
    run(async () => {
      await api.saveSession({ session: { id, status } });
      setToConfirm(undefined);
      sessions.reload();
    });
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
      <Problem of={(toConfirm ? "" : problem) || sessions.problem} />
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
            session.status === LIVE ? (
              session.id !== sessionId && (
                <Button label={`Revoke ${session.identityName}`} onClick={() => setToConfirm(session)}>
                  Revoke
                </Button>
              )
            ) : (
              <Button label={`Approve ${session.identityName}`} onClick={() => set(session.id, LIVE)}>
                Approve
              </Button>
            )
          }
        />
      </div>
      {toConfirm && (
        <Dialog
          title={
            <>
              Revoke this session of <Text of={toConfirm.identityName} />?
            </>
          }
          submit="Revoke"
          problem={problem}
          onSubmit={() => set(toConfirm.id, REVOKED)}
          onClose={() => setToConfirm(undefined)}
        >
          <p>Its calls end at once, and so do the sessions and links that it has made. Its files stay.</p>
          <p class="quiet">
            Someone who has a login can log in again, until you run <code>voltmesh revoke</code> with their name.
          </p>
        </Dialog>
      )}
    </>
  );
}
