package group

import (
	"fmt"

	"github.com/rs/zerolog"
)

// raftLogger implements raft.Logger. The library's lines name members by ID, so
// they are shown only at the debug level: the node logs what an operator needs.
type raftLogger struct{ logger zerolog.Logger }

func (raftLogger) Debug(...any)          {}
func (raftLogger) Debugf(string, ...any) {}

func (l raftLogger) Info(v ...any)                    { l.Infof("%s", fmt.Sprint(v...)) }
func (l raftLogger) Infof(format string, v ...any)    { l.logger.Debug().Msgf("raft: "+format, v...) }
func (l raftLogger) Warning(v ...any)                 { l.Info(v...) }
func (l raftLogger) Warningf(format string, v ...any) { l.Infof(format, v...) }
func (l raftLogger) Error(v ...any)                   { l.Info(v...) }
func (l raftLogger) Errorf(format string, v ...any)   { l.Infof(format, v...) }

// These end the node, not the process: see leaveLoop.
func (raftLogger) Fatal(v ...any)                 { panic(fmt.Sprint(v...)) }
func (raftLogger) Fatalf(format string, v ...any) { panic(fmt.Sprintf(format, v...)) }
func (raftLogger) Panic(v ...any)                 { panic(fmt.Sprint(v...)) }
func (raftLogger) Panicf(format string, v ...any) { panic(fmt.Sprintf(format, v...)) }
