import { render, type VNode } from "preact";
import { useEffect, useMemo, useState } from "preact/hooks";
import { ConnectResourceEvent, SessionStatus, VoltAPI, VoltClient } from "../browser/index.js";
import { messageOf } from "../errors.js";
import { gathered, SessionContext, useLoaded, useSession, useStream } from "./hooks.js";
import { Button, hashOf, Problem, Text } from "./parts.js";
import { forget, signIn } from "./session.js";
import { AuditView } from "./views/audit.js";
import { DocumentsView } from "./views/documents.js";
import { FilesView } from "./views/files.js";
import { MeshView } from "./views/mesh.js";
import { loadRequests, RequestsView } from "./views/requests.js";
import { SessionsView } from "./views/sessions.js";
import { WireView } from "./views/wire.js";

const tabs = { files: "Files", requests: "Requests", mesh: "Mesh", sessions: "Sessions", audit: "Audit log" };
/** Changes that come together make the views load once. */
const gatherMs = 250;

function placeNow(): string[] {
  try {
    return location.hash.slice(2).split("/").map(decodeURIComponent);
  } catch {
    return [];
  }
}

function Shell({ onChange }: { onChange(): void }): VNode {
  const { client, sessionId, changes, end } = useSession();
  const [place, setPlace] = useState(placeNow);
  const [view = "", id = "", ...rest] = place;
  useEffect(() => {
    const follow = (): void => setPlace(placeNow());
    addEventListener("hashchange", follow);
    return () => removeEventListener("hashchange", follow);
  }, []);
  const offline = useStream(async (signal, isUp) => {
    const { CREATE, UPDATE, DELETE } = ConnectResourceEvent;
    const hello = {
      subscribeResourceEvents: true,
      resourceEventList: [CREATE, UPDATE, DELETE],
      subscribeAuthRequests: true,
    };
    const events = await client.connect(hello, { signal });
    isUp();
    onChange();
    for await (const _ of events) onChange();
  }, []);
  const requests = useLoaded((signal) => loadRequests(client, signal), [changes], 5000);
  const name =
    useLoaded(
      () =>
        client.resources.get("/").then(
          (root) => root.name,
          () => "",
        ),
      [],
    ).value || "voltmesh";
  const current = view in tabs ? view : "files";
  useEffect(() => {
    document.title = `${tabs[current as keyof typeof tabs]} · ${name}`;
  }, [current, name]);

  const views: Record<string, VNode> = {
    requests: <RequestsView requests={requests} />,
    mesh: <MeshView />,
    sessions: <SessionsView />,
    audit: <AuditView />,
    wire: <WireView id={id} />,
    synapse: <DocumentsView id={id} documentId={rest[0]} />,
  };
  const signOut = (): Promise<void> =>
    client
      .service(VoltAPI)
      .saveSession({ session: { id: sessionId, status: SessionStatus.REVOKED } })
      .then(
        () => end(),
        (error: unknown) =>
          end(`This tab has forgotten its key, but the node has not ended the session: ${messageOf(error)}`),
      );
  return (
    <div class="shell">
      <header class="side">
        <div class="brand">
          <img src="icon.svg" alt="" width="26" height="26" />
          <Text of={name} />
        </div>
        <nav aria-label="Views">
          {Object.entries(tabs).map(([key, label]) => (
            <a key={key} class="tab" href={hashOf(key)} aria-current={key === current ? "page" : undefined}>
              {label}
              {key === "requests" && !!requests.value?.length && <span class="count">{requests.value.length}</span>}
            </a>
          ))}
        </nav>
        <Button onClick={signOut}>Sign out</Button>
      </header>
      <main key={place.join("/")}>
        <Problem of={offline && "The node cannot be reached. Trying again…"} />
        {Object.hasOwn(views, view) ? views[view] : <FilesView id={id} names={rest} />}
      </main>
    </div>
  );
}

function SignedOut({ problem = "" }: { readonly problem?: string }): VNode {
  return (
    <main class="gate">
      <div class="card stack">
        <h1>You are not signed in</h1>
        <Problem of={problem} />
        <p>
          Run <code>voltmesh console</code> in a terminal, and open the link that it prints. Each link works once.
        </p>
      </div>
    </main>
  );
}

function App({ client, sessionId }: { readonly client: VoltClient; readonly sessionId: string }): VNode {
  const [[changes, setChanges], [ending, setEnding]] = [useState(0), useState<string>()];
  const onChange = useMemo(() => gathered(gatherMs, () => setChanges((count) => count + 1)), []);
  function end(problem = ""): void {
    forget();
    client.close();
    setEnding(problem);
  }
  if (ending !== undefined) return <SignedOut problem={ending} />;
  return (
    <SessionContext.Provider value={{ client, sessionId, changes, end }}>
      <Shell onChange={onChange} />
    </SessionContext.Provider>
  );
}

const page = await signIn().then(
  (config) =>
    config ? <App client={new VoltClient(config)} sessionId={config.credential?.session_id ?? ""} /> : <SignedOut />,
  (error: unknown) => (
    <SignedOut
      problem={/used or expired/.test(messageOf(error)) ? "That link has been used, or has expired." : messageOf(error)}
    />
  ),
);
render(page, document.getElementById("app") as HTMLElement);
addEventListener("hashchange", () => location.hash.startsWith("#code=") && location.reload());
