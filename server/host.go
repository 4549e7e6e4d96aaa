package server

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rs/zerolog"

	"winnow/internal/config"
)

// host implements commands.Host, without adding to what Server exports.
type host struct{ *Server }

func (h host) Config() *config.Config { return h.config.Load() }
func (h host) Loading() bool          { return h.loading.Load() }
func (h host) WriteError() error      { return h.files.WriteError() }
func (h host) Save() error            { return h.files.Save() }
func (h host) BackgroundSave() bool   { return h.files.BackgroundSave() }
func (h host) LastSave() time.Time    { return h.files.Status().LastSave }

func (h host) Logger() *zerolog.Logger { return &h.logger }
func (h host) Stopping() bool          { return h.isStopping() }

func (h host) Configure(pairs []config.Pair, mayBlock bool) error {
	if slices.ContainsFunc(pairs, func(p config.Pair) bool { return strings.EqualFold(p.Name, "appendonly") }) {
		if !mayBlock {
			return errors.New("CONFIG SET appendonly is not allowed inside a transaction")
		}
		h.loggingMu.Lock()
		defer h.loggingMu.Unlock()
		if err := h.switchLog(pairs); err != nil {
			return err
		}
	}
	return h.changeConfig(func(current *config.Config) (*config.Config, error) { return current.With(pairs...) })
}

func (h host) switchLog(pairs []config.Pair) error {
	cfg, err := h.config.Load().With(pairs...)
	if err != nil || h.keeper == nil { // a member's settings refuse to turn the log off
		return err
	}
	if err := h.keeper.SetLogging(cfg.AppendOnly); err != nil {
		return fmt.Errorf("CONFIG SET failed (possibly related to argument 'appendonly') - %w", err)
	}
	return nil
}

func (h host) Shutdown(save bool) error {
	if st := h.files.Status(); save && (!st.Logging || st.WriteError != nil) && st.Unsaved > 0 {
		if err := h.files.Save(); err != nil {
			return fmt.Errorf("Errors trying to SHUTDOWN, which would lose data (SHUTDOWN NOSAVE stops anyway): %w", err)
		}
	}
	h.logger.Info().Bool("save", save).Msg("a client asked for a shutdown")
	go func() { _ = h.stop(save) }() // Close returns the error
	<-h.stopping
	return nil
}

// infoCounts are the server's counts that INFO reports and CONFIG RESETSTAT sets to zero.
type infoCounts struct{ accepted, rejected, evicted, in, out, saves uint64 }

// ResetStats makes INFO count from now. The counters themselves go on rising, since metrics read them too.
func (h host) ResetStats() {
	counts := h.countsSinceStart()
	h.traffic.atReset.Store(&counts)
	h.traffic.opsPerSecond.Store(0)
}

func (h host) countsSinceStart() infoCounts {
	t := &h.traffic
	return infoCounts{
		accepted: t.accepted.Load(), rejected: t.rejected.Load(), evicted: t.evicted.Load(),
		in: t.in.Load(), out: t.out.Load(), saves: h.files.Status().Saves,
	}
}

func (h host) countsSinceReset() infoCounts {
	base := h.traffic.atReset.Load() // first, so that no count can be below it
	now := h.countsSinceStart()
	if base == nil {
		return now
	}
	return infoCounts{
		accepted: now.accepted - base.accepted, rejected: now.rejected - base.rejected, evicted: now.evicted - base.evicted,
		in: now.in - base.in, out: now.out - base.out, saves: now.saves - base.saves,
	}
}
