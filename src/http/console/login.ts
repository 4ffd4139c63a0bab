import { deleteCookie, getCookie, setCookie } from "hono/cookie";
import { html } from "hono/html";
import { toProblem } from "../server/responses.ts";
import { addressOfUrl } from "../../base/text/address.ts";
import type { ConsoleDeps } from "./deps.ts";
import { link, ROOT } from "./format.ts";
import { isRead } from "./guard.ts";
import { outside } from "./layout.ts";
import { banner } from "./parts.ts";
import type { ConsoleApp, ConsoleContext } from "./request.ts";

/** Adds the login page and its form's route. */
export function addLogin(app: ConsoleApp, { sessions, log }: ConsoleDeps): void {
  app.get("/login", (c) => loginPage(c, ""));
  app.post("/login", async (c) => {
    const name = c.var.form.get("name")?.trim() ?? "";
    const password = c.var.form.get("password") ?? "";
    try {
      const id = await sessions.logIn(name, password, c.env.address);
      await sessions.logOut(sessionIdOf(c));
      setCookie(c, cookieName(c), id, cookieOptions(c));
      return c.redirect(destination(c), 303);
    } catch (error) {
      const { status, detail } = toProblem(error, log);
      if (status === 429) c.header("retry-after", "60");
      return await loginPage(c, name, detail, status);
    }
  });
}

/** The session id in the request's cookie, or "" if it has none. */
export function sessionIdOf(c: ConsoleContext): string {
  return getCookie(c, cookieName(c)) ?? "";
}

/** Sends the browser to the login page, and from there back to what it asked to see. */
export function toLogin(c: ConsoleContext): Response {
  const { pathname, search } = new URL(c.req.url);
  const wanted = pathname + search;
  return c.redirect(link("/login", { next: isRead(c) && wanted !== ROOT ? wanted : undefined }), 303);
}

/** Ends the session, and sends the browser to the login page. */
export async function logOut(c: ConsoleContext, { sessions }: ConsoleDeps): Promise<Response> {
  await sessions.logOut(sessionIdOf(c));
  deleteCookie(c, cookieName(c), cookieOptions(c));
  return toLogin(c);
}

// Browsers share a host's cookies among its ports, so two nodes on one machine need two names.
function cookieName(c: ConsoleContext): string {
  return `stowline_${addressOfUrl(new URL(c.req.url)).port}`;
}

function cookieOptions(c: ConsoleContext): Parameters<typeof setCookie>[3] {
  // Behind a TLS proxy, only the Origin shows that the browser uses TLS.
  const secure = [c.req.url, c.req.header("origin")].some((url) => url?.startsWith("https:"));
  return { path: ROOT, httpOnly: true, sameSite: "Strict", secure };
}

/** Where to go after logging in: only ever a page of this console. */
function destination(c: ConsoleContext): string {
  const url = URL.parse(c.req.query("next") ?? "", c.req.url);
  const isPage = url && `${url.pathname}/`.startsWith(`${ROOT}/`) && url.pathname !== link("/login");
  return isPage ? url.pathname + url.search : ROOT;
}

function loginPage(c: ConsoleContext, name: string, problem?: string, status?: number): Promise<Response> {
  const body = html`
    ${problem && banner("bad", problem)}
    <form method="post" action="${link("/login", { next: c.req.query("next") })}" class="fields">
      <label>Name
        <input name="name" value="${name}" autocomplete="username" autocapitalize="none" required ${!name &&
          "autofocus"}>
      </label>
      <label>Password
        <input name="password" type="password" autocomplete="current-password" required ${!!name && "autofocus"}>
      </label>
      <button class="solid">Log in</button>
    </form>
    <small>No account yet? On this node, run <code>stowline user add NAME --role admin</code></small>
  `;
  return outside("Log in", body, status);
}
