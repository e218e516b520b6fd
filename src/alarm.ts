/** A sleep that can be cut short. A ring while nobody sleeps ends the next sleep, so none is lost. */
export class Alarm {
  private rung = false;
  private wake: (() => void) | undefined;

  readonly ring = (): void => {
    this.rung = true;
    this.wake?.();
  };

  reset(): void {
    this.rung = false;
  }

  async sleep(ms: number): Promise<void> {
    if (!this.rung && ms > 0) await settlesWithin(new Promise<void>((resolve) => (this.wake = resolve)), ms);
    this.rung = false;
  }
}

/** Returns whether the work settled within the time. The work itself goes on either way. */
export function settlesWithin(work: Promise<unknown>, ms: number): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, ms, false);
    const settled = () => {
      clearTimeout(timer);
      resolve(true);
    };
    work.then(settled, settled);
  });
}
