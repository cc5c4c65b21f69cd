// Calls to the admin API.

const TOKEN = "treering-admin-token";
// The node itself waits two seconds for a frozen member.
const PATIENCE_MS = 8000;

export const token = {
  get: () => sessionStorage.getItem(TOKEN),
  set: (text) => sessionStorage.setItem(TOKEN, text),
  forget: () => sessionStorage.removeItem(TOKEN),
};

/** An answer that is no success. Any other error means that no answer came. */
export class Refused extends Error {
  constructor(status, cause) {
    super(cause ?? `status ${status}`);
    this.status = status;
  }
}

export async function get(route) {
  // A header is made of bytes, and a token may be any text.
  const bytes = String.fromCharCode(...new TextEncoder().encode(token.get() ?? ""));
  // Relative, so that the page also works under a path of some proxy.
  const response = await fetch(`v1/${route}`, {
    headers: bytes ? { authorization: `Bearer ${bytes}` } : {},
    cache: "no-store",
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  if (response.ok) return response.json();
  const report = await response.json().catch(() => ({}));
  throw new Refused(response.status, report.error);
}

/** Where `url` lives, or `{ error }` if it is no URL. */
export async function explain(url) {
  try {
    return await get(`explain?${new URLSearchParams({ url })}`);
  } catch (error) {
    if ([400, 414, 431].includes(error.status)) return { error: error.message };
    throw error;
  }
}
