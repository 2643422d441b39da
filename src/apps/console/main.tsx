import { render, type VNode } from "preact";
import { useEffect, useMemo, useState } from "preact/hooks";
import { hasCode, messageOf } from "../../base/errors.js";
import {
  AccountAPI,
  type ClientConfig,
  Code,
  ConnectResourceEvent,
  LoginAPI,
  VoltClient,
} from "../../client/browser/index.js";
import { Button, hashOf, Problem, Text } from "./components.js";
import { SessionContext, throttled, useLoaded, useRight, useSession, useStream } from "./hooks.js";
import { forget, signIn } from "./session.js";
import { AccountView } from "./views/account.js";
import { AuditView } from "./views/audit.js";
import { DocumentsView } from "./views/documents.js";
import { FilesView } from "./views/files.js";
import { MeshView } from "./views/mesh.js";
import { loadRequests, RequestsView } from "./views/requests.js";
import { SessionsView } from "./views/sessions.js";
import { SignInView } from "./views/sign-in.js";
import { WireView } from "./views/wire.js";

const tabs = {
  files: "Files",
  requests: "Requests",
  mesh: "Mesh",
  sessions: "Sessions",
  audit: "Audit log",
  account: "Account",
};
/** A burst of changes reloads the views once. */
const throttleMs = 250;

function currentRoute(): string[] {
  try {
    return location.hash.slice(2).split("/").map(decodeURIComponent);
  } catch {
    return [];
  }
}

function Shell({ onChange }: { onChange(): void }): VNode {
  const { client, changes, end } = useSession();
  const [route, setRoute] = useState(currentRoute);
  const [view = "", id = "", ...rest] = route;
  useEffect(() => {
    const follow = (): void => setRoute(currentRoute());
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
  const noUser = (error: unknown): undefined | Promise<never> =>
    hasCode(error, Code.NotFound) ? undefined : Promise.reject(error);
  const user = useLoaded(
    () =>
      client
        .service(AccountAPI)
        .getUser({})
        .then((found) => found.user, noUser),
    [],
  );
  const shown: Record<string, unknown> = {
    files: true,
    requests: true,
    sessions: true,
    account: user.value,
    mesh: useRight(client.nodeId, "api-call", "volt:get-status"),
    audit: useRight(client.nodeId, "api-call", "volt:read-audit"),
  };
  const waiting = requests.value?.filter(({ did, isForRight }) => !isForRight || did !== client.identityId).length;
  const current = view in tabs ? view : "files";
  useEffect(() => {
    document.title = `${tabs[current as keyof typeof tabs]} · ${name}`;
  }, [current, name]);

  const views: Record<string, VNode> = {
    requests: <RequestsView requests={requests} />,
    mesh: <MeshView />,
    sessions: <SessionsView />,
    audit: <AuditView />,
    account: <AccountView user={user} />,
    wire: <WireView id={id} />,
    synapse: <DocumentsView id={id} documentId={rest[0]} />,
  };
  const signOut = (): Promise<void> =>
    client
      .service(LoginAPI)
      .logout({})
      .then(
        () => end(""),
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
          {Object.entries(tabs)
            .filter(([key]) => shown[key])
            .map(([key, label]) => (
              <a key={key} class="tab" href={hashOf(key)} aria-current={key === current ? "page" : undefined}>
                {label}
                {key === "requests" && !!waiting && <span class="count">{waiting}</span>}
              </a>
            ))}
        </nav>
        <Button onClick={signOut}>Sign out</Button>
      </header>
      <main key={route.join("/")}>
        <Problem of={offline && "The node cannot be reached. Trying again…"} />
        {Object.hasOwn(views, view) ? views[view] : <FilesView id={id} names={rest} />}
      </main>
    </div>
  );
}

function App({ config, onEnd }: { readonly config: ClientConfig; onEnd(why: string): void }): VNode {
  const [changes, setChanges] = useState(0);
  const client = useMemo(() => new VoltClient(config), [config]);
  const onChange = useMemo(() => throttled(throttleMs, () => setChanges((count) => count + 1)), []);
  function end(why: string): void {
    forget();
    client.close();
    onEnd(why);
  }
  return (
    <SessionContext.Provider value={{ client, sessionId: config.credential?.session_id ?? "", changes, end }}>
      <Shell onChange={onChange} />
    </SessionContext.Provider>
  );
}

/** `first` is a session, or why there is none. */
function Page({ first }: { readonly first: ClientConfig | string }): VNode {
  const [state, setState] = useState(first);
  if (typeof state === "string") return <SignInView why={state} onSignedIn={setState} />;
  // Signing out also ends the page's streams. Their errors must not replace the reason.
  return <App config={state} onEnd={(why) => setState((last) => (typeof last === "string" && why ? last : why))} />;
}

const first = await signIn().catch((error: unknown) =>
  /exchange_token/.test(messageOf(error)) ? "That link has been used, or has expired." : messageOf(error),
);
render(<Page first={first ?? ""} />, document.getElementById("app") as HTMLElement);
addEventListener("hashchange", () => location.hash.startsWith("#code=") && location.reload());
