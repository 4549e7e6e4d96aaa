package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"winnow/internal/redisconf"
)

// This file gathers what Redis would have been started with. Later parts win:
//
//	a redis.conf, or /redis-stack.conf   REDIS_DATA_DIR   REDISBLOOM_ARGS   REDIS_ARGS   the command line

// The names of Redis's servers, which winnow answers to.
const (
	RedisServer      = "redis-server"
	RedisStackServer = "redis-stack-server"
)

const (
	redisArgsVariable  = "REDIS_ARGS"
	moduleArgsVariable = "REDISBLOOM_ARGS"
	dataDirVariable    = "REDIS_DATA_DIR"
	commandLinePlace   = "the command line"
)

// A RedisCommand is a command line that was written for Redis.
type RedisCommand struct {
	// Program is RedisServer or RedisStackServer, or empty if the line starts with an option.
	Program string
	Args    []string
}

// AsRedisCommand returns args as a command line for Redis, or nil if they are winnow's own.
func AsRedisCommand(args []string) *RedisCommand {
	if len(args) == 0 {
		return nil
	}
	switch program := filepath.Base(args[0]); {
	case program == RedisServer || program == RedisStackServer:
		return &RedisCommand{program, args[1:]}
	case strings.HasPrefix(args[0], "--") && redisconf.IsRedisOnly(args, sharedSettings{}):
		return &RedisCommand{"", args}
	case !strings.HasPrefix(args[0], "-") && strings.HasSuffix(args[0], ".conf"):
		return &RedisCommand{RedisServer, args}
	}
	return nil
}

// sharedSettings offers every setting that has a flag as a directive too.
type sharedSettings struct{}

func (sharedSettings) Has(name string) bool {
	s := find(name)
	return s != nil && !s.inFileOnly()
}

func (sharedSettings) Closest(name string, candidates []string) string {
	names := slices.DeleteFunc(settingNames(), func(name string) bool { return name == templatesName })
	return closestName(name, append(names, candidates...))
}

// redisReader reads the parts in order.
type redisReader struct {
	redisconf.Reader
	command RedisCommand
	image   Image
	remarks *Remarks
}

// readRedis returns what Redis's lines ask for. With ownPassword, a password in REDIS_ARGS that cannot be read is no danger.
func (l *StartLine) readRedis(image Image, ownPassword bool, remarks *Remarks) (redisconf.Translation, error) {
	r := redisReader{Reader: redisconf.Reader{ReadFile: l.readFile}, command: l.Redis, image: image, remarks: remarks}
	if err := r.readAll(ownPassword); err != nil {
		return redisconf.Translation{}, err
	}
	t, err := redisconf.Translate(r.Directives, sharedSettings{})
	if err != nil {
		return t, err
	}
	// Redis Stack overrides daemonize, so only a line for redis-server can have relied on it.
	if t.Daemonize != nil && l.Redis.Program == RedisServer {
		return t, fmt.Errorf("%s: daemonize yes is not supported, and whatever waits for the command to return would hang: "+
			"add --daemonize no, and leave the background to a service manager or to &", t.Daemonize.Place)
	}
	remarks.warnings = append(remarks.warnings, t.Warnings...)
	remarks.noEffect = append(remarks.noEffect, t.NoEffect...)
	return t, nil
}

// readFile reads a pipe only once. Read again on SIGHUP it would be empty, and the password would go.
func (l *StartLine) readFile(path string) (text []byte, err error) {
	if text, ok := l.piped[path]; ok {
		return text, nil
	}
	if path == "-" {
		text, err = decodeText(os.Stdin, "standard input")
	} else {
		text, err = readText(path)
	}
	if err == nil && (path == "-" || IsPipe(path)) {
		if l.piped == nil {
			l.piped = map[string][]byte{}
		}
		l.piped[path] = text
	}
	return text, err
}

func (r *redisReader) readAll(ownPassword bool) error {
	files, options, err := r.command.parse()
	if err != nil {
		return err
	}
	for _, path := range files {
		if err := r.AddFile(path); err != nil {
			return err
		}
	}
	if err := r.readStackFile(files); err != nil {
		return err
	}
	if err := r.readVariables(ownPassword); err != nil {
		return err
	}
	return r.Add(options...)
}

// parse reads "[file] [--options] [-]", in which - stands for standard input, and may also come first.
func (c RedisCommand) parse() (files []string, options []redisconf.Directive, err error) {
	args := c.Args
	endsWithStdin := len(args) > 0 && args[len(args)-1] == "-"
	if endsWithStdin {
		args = args[:len(args)-1]
	}
	options, files, err = redisconf.Options(args, redisconf.CommandLine, commandLinePlace)
	if len(files) > 1 {
		return nil, nil, errors.New(commandLinePlace + ": only one file may come before the first --option")
	}
	if endsWithStdin {
		files = append(files, "-")
	}
	return files, options, err
}

// readStackFile reads the image's /redis-stack.conf where Redis Stack would: if the command line names no file or program of its own.
func (r *redisReader) readStackFile(named []string) error {
	path := r.image.stackFile()
	info, err := os.Stat(path)
	switch {
	case !r.image.Exists() || errors.Is(err, os.ErrNotExist) || slices.Contains(named, path):
		return nil
	case err == nil && info.IsDir():
		r.remarks.warn("%s is a directory, and is not read: was the file missing when it was mounted?", path)
		return nil
	case len(named) > 0 || r.command.Program == RedisServer:
		r.remarks.warn("%s is not read, since the command line starts Redis without it", path)
		return nil
	}
	file := redisconf.Reader{ReadFile: r.ReadFile}
	if err := file.AddFile(path); err != nil {
		return err
	}
	// Redis Stack overrides this file's dir, so the data is not there.
	kept := slices.DeleteFunc(slices.Clone(file.Directives), func(d redisconf.Directive) bool { return d.Name == "dir" })
	if len(kept) < len(file.Directives) {
		r.remarks.noEffect = append(r.remarks.noEffect, "dir")
	}
	return r.Add(kept...)
}

func (r *redisReader) readVariables(ownPassword bool) error {
	var directives []redisconf.Directive
	add := func(variable, name string, args ...string) {
		directives = append(directives, redisconf.Directive{Name: name, Args: args, Source: redisconf.Variable, Place: variable})
	}
	isStack := r.command.Program == RedisStackServer || r.command.Program == "" && r.image.Exists()
	if dir := os.Getenv(dataDirVariable); dir != "" && isStack {
		add(dataDirVariable, "dir", dir)
	}
	moduleArgs, err := redisconf.SplitVariable(moduleArgsVariable, os.Getenv(moduleArgsVariable))
	if err != nil {
		return err
	}
	if len(moduleArgs) > 0 {
		add(moduleArgsVariable, "loadmodule", append([]string{"redisbloom.so"}, moduleArgs...)...)
	}
	options, err := r.redisArgs()
	if ownPassword && errors.Is(err, redisconf.ErrPassword) {
		r.remarks.warn("%v; none of it is read, and winnow's own settings give the password", err)
	} else if err != nil {
		return err
	}
	return r.Add(append(directives, options...)...)
}

func (r *redisReader) redisArgs() ([]redisconf.Directive, error) {
	words, err := redisconf.SplitVariable(redisArgsVariable, os.Getenv(redisArgsVariable))
	if err != nil {
		return nil, err
	}
	options, leading, err := redisconf.Options(words, redisconf.Variable, redisArgsVariable)
	if err != nil {
		return nil, err
	}
	if len(leading) > 0 {
		r.remarks.warn("%s: what comes before its first --option is not read", redisArgsVariable)
	}
	return options, nil
}
