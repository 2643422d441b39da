import { networkInterfaces } from "node:os";
import { failedPrecondition, invalid } from "../../base/errors.js";
import { isLoopback } from "../../base/networks.js";
import type { ClientConfig } from "../../client/config.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { WebAPI } from "../../gen/voltmesh/v1/web_api_pb.js";
import { openInBrowser } from "./browser.js";
import type { CliCommand } from "./command.js";
import { emit, emitJson, emitLine, tell, timeText } from "./output.js";
import { addressOf } from "./remote-path.js";
import { parseExpiry } from "./times.js";

const consoleLinkSeconds = 300;

/** The commands that lead to the node's HTTP port. */
export function addWebCommands(program: CliCommand): void {
  program
    .command("console")
    .description("open the node's console in a browser, with a link that signs in once as you")
    .option("--no-open", "only print the link")
    .option("--url <url>", "the node's HTTP port as your browser reaches it, such as through `ssh -L`")
    .clientAction(async ({ client, json, file: { config } }, flags: { open: boolean; url?: string }) => {
      const [{ nodeKeyOf }, { publicKeyDer }] = await Promise.all([
        import("../../client/config.js"),
        import("../../base/crypto/keys.js"),
      ]);
      const base = consoleBase(
        config,
        flags.url,
        flags.url ?? config.volt.http_address ?? (await client.service(WebAPI).getHttpAddress({})).url,
      );
      const { token: code } = await client
        .service(VoltAPI)
        .getOneTimeToken({ ttl: consoleLinkSeconds, context: `console ${new Date().toISOString()}` });
      // After the "#", so that it is in no request and no log.
      const fields = new URLSearchParams({
        code,
        node: config.volt.id,
        key: publicKeyDer(nodeKeyOf(config.volt)).toString("base64"),
      });
      const url = `${base}/console/#${fields}`;
      if (json) return emitJson({ url });
      tell(`Whoever opens this first, within ${consoleLinkSeconds / 60} minutes, is signed in as you.`);
      await emit(`${url}\n`);
      if (flags.open && process.stdout.isTTY) await openInBrowser(url);
    });

  program
    .command("url")
    .description("print a link with which anyone can download a file, or a folder as a zip")
    .argument("<path>")
    .option("--expires <time>", "how long it lasts, such as 30m or 7d (default: 1d)", parseExpiry)
    .clientAction(async ({ client, json }, path: string, { expires: ttlSeconds }: { expires?: number }) => {
      const { url, expires } = await client
        .service(WebAPI)
        .createLink({ ...(await addressOf(client, path)), ttlSeconds });
      if (json) return emitJson({ url, expires: Number(expires) });
      const reach = url.startsWith("https:")
        ? ""
        : " The node has no HTTPS, so it works only on the node's own machine.";
      tell(`It works until ${timeText(expires)}, for whoever has it.${reach}`);
      await emitLine(url);
    });
}

function consoleBase({ volt }: ClientConfig, given: string | undefined, address: string): string {
  const url = /^https?:\/\//.test(address) && URL.canParse(address) ? new URL(address) : undefined;
  if (!url && given !== undefined) throw invalid("--url", "must be like https://node.example:8051");
  const isNear = url && (url.hostname === "localhost" || isLoopback(url.hostname.replace(/^\[|\]$/g, "")));
  // The node's own address, on its own machine.
  if (url && !isNear && url.protocol === "http:" && isOurs(url.hostname)) url.hostname = "127.0.0.1";
  else if (!url || (url.protocol !== "https:" && (!isNear || (volt.relay && !given)))) {
    const advice =
      "give the node HTTPS, or bring its HTTP port here with `ssh -L` or `voltmesh forward`, and pass --url";
    throw failedPrecondition(`your browser has no safe way to the node's HTTP port; ${advice}`);
  }
  return url.href.replace(/\/$/, "");
}

function isOurs(host: string): boolean {
  return Object.values(networkInterfaces()).some((list) => list?.some(({ address }) => address === host));
}
