import { render, type VNode } from "preact";
import { useEffect, useMemo, useState } from "preact/hooks";
import { messageOf } from "../../base/errors.js";
import { type ClientConfig, configForNode, LoginAPI, VoltClient } from "../../client/browser/index.js";
import { Button } from "./actions.js";
import { Problem } from "./components.js";
import { useConnection } from "./connection.js";
import { SessionContext } from "./hooks.js";
import { currentRoute, hashOn } from "./route.js";
import { forget, signIn } from "./session.js";
import { Shell, type ShellProps } from "./shell.js";
import { UploadQueue } from "./uploads.js";
import { SignInView } from "./views/sign-in.js";
import { plainMessage } from "./wording.js";

interface Opened {
  readonly config: ClientConfig;
  readonly client: VoltClient;
}

const signOutWaitMs = 3000;

function OpenNode({
  config,
  client,
  end,
  ...shell
}: Opened & Omit<ShellProps, "name"> & { end(why: string): void }): VNode {
  const session = { client, sessionId: config.credential?.session_id ?? "", isDevice: Boolean(config.volt.relay), end };
  return (
    <SessionContext.Provider value={{ ...session, ...useConnection(client, end) }}>
      <Shell {...shell} name={config.volt.display_name} />
    </SessionContext.Provider>
  );
}

function App({ config, onEnd }: { readonly config: ClientConfig; onEnd(why: string): void }): VNode {
  const [{ device, names }, setRoute] = useState(currentRoute);
  // By device, or why it is not open. Each stays open, since an upload may be going on.
  const [nodes, setNodes] = useState<ReadonlyMap<string, Opened | string>>(
    () => new Map([["", { config, client: new VoltClient(config) }]]),
  );
  const uploads = useMemo(() => new UploadQueue(), []);
  const node = nodes.get(device);
  const set = (value: Opened | string): void => setNodes((all) => new Map(all).set(device, value));
  const openDevice = (): Promise<void> =>
    configForNode(config, device).then(
      (found) => set({ config: found, client: new VoltClient(found) }),
      (error: unknown) => set(plainMessage(error)),
    );
  useEffect(() => void (typeof node !== "object" && openDevice()), [device]);
  useEffect(() => {
    const follow = (): void => setRoute(currentRoute());
    const warn = (event: Event): unknown => uploads.isUnfinished && event.preventDefault();
    addEventListener("hashchange", follow);
    addEventListener("beforeunload", warn);
    return () => {
      removeEventListener("hashchange", follow);
      removeEventListener("beforeunload", warn);
    };
  }, []);

  function end(why: string): void {
    forget();
    for (const each of nodes.values()) if (typeof each === "object") each.client.close();
    onEnd(why);
  }
  async function signOut(): Promise<void> {
    if (uploads.isUnfinished && !confirm("Some files have not been uploaded. Sign out all the same?")) return;
    await (nodes.get("") as Opened).client
      .service(LoginAPI)
      .logout({}, { signal: AbortSignal.timeout(signOutWaitMs) })
      .then(
        () => end(""),
        () => end("This tab has forgotten its key. The node could not be told, so the session lasts until it expires."),
      );
  }
  if (typeof node === "object")
    return (
      <OpenNode key={device} {...node} names={names} uploads={uploads} signOut={signOut} end={device ? set : end} />
    );
  return (
    <main class="sign-in">
      <div class="card stack">
        <h1>{node ? "The device cannot be opened" : "Opening the device…"}</h1>
        <Problem of={node ?? ""} />
        <div class="row">
          <a class="grow" href={hashOn("", "fleet")}>
            Back to the fleet
          </a>
          {node && <Button onClick={openDevice}>Try again</Button>}
        </div>
      </div>
    </main>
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
