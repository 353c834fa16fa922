// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause
/*
 * A HIDL service manager, service and client on /dev/hwbinder. libgbinder does all their encoding,
 * so they share no code with the daemon.
 *
 *   hidl manager
 *   hidl serve INSTANCE INTERFACE...
 *   hidl call INTERFACE/INSTANCE
 */
#include <gbinder.h>
#include <linux/android/binder.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define DEVICE "/dev/hwbinder"
#define BASE "android.hidl.base@1.0::IBase"
#define MANAGER "android.hidl.manager@1.0::IServiceManager"
#define LISTENER "android.hidl.manager@1.0::IServiceNotification"
#define MANAGER_1_2 "android.hidl.manager@1.2::IServiceManager"

enum { GET = 1, ADD = 2, LIST_BY_INTERFACE = 5, REGISTER_FOR_NOTIFICATIONS = 6, ADD_WITH_CHAIN = 12 };
enum { WHERE = 1, ON_REGISTRATION = 1, INTERFACE_CHAIN = 0x0f43484e };

/* From INTERFACE/INSTANCE to the service, and to the client for whoever listens for it. */
static GHashTable *services, *listeners;

static GBinderRemoteObject *find(const char *name)
{
	GBinderRemoteObject *service = g_hash_table_lookup(services, name);

	return service && !gbinder_remote_object_is_dead(service) ? service : NULL;
}

/* Makes a call without arguments, and leaves the reader behind the reply's status. */
static void call(GBinderRemoteObject *object, const char *interface, guint code,
		 GBinderReader *reader)
{
	GBinderClient *client = gbinder_client_new(object, interface);
	GBinderRemoteReply *reply = gbinder_client_transact_sync_reply(client, code, NULL, NULL);
	gint32 status = -1;

	gbinder_remote_reply_init_reader(reply, reader);
	if (!gbinder_reader_read_int32(reader, &status) || status)
		g_error("the call failed");
}

static void notify(const char *interface, const char *instance)
{
	GBinderClient *listener = g_hash_table_lookup(listeners,
						      g_strconcat(interface, "/", instance, NULL));

	if (!listener)
		return;
	GBinderLocalRequest *request = gbinder_client_new_request(listener);

	gbinder_local_request_append_hidl_string(request, interface);
	gbinder_local_request_append_hidl_string(request, instance);
	gbinder_local_request_append_bool(request, FALSE);
	gbinder_client_transact_sync_oneway(listener, ON_REGISTRATION, request);
}

static gboolean add(GBinderReader *arguments, gboolean has_chain)
{
	const char *instance = gbinder_reader_read_hidl_string_c(arguments);
	GBinderRemoteObject *service = gbinder_reader_read_object(arguments);
	GBinderReader asked;

	if (!access("/tmp/refuse", F_OK) && !strcmp(instance, "front"))
		return FALSE;
	if (!has_chain)
		call(service, BASE, INTERFACE_CHAIN, &asked);
	char **chain = gbinder_reader_read_hidl_string_vec(has_chain ? arguments : &asked);

	for (char **interface = chain; *interface; interface++) {
		g_hash_table_replace(services, g_strconcat(*interface, "/", instance, NULL), service);
		notify(*interface, instance);
	}
	printf("added %s as %s\n", instance, g_strjoinv(" ", chain));
	return TRUE;
}

static void list(GBinderLocalReply *reply, const char *interface)
{
	char *prefix = g_strconcat(interface, "/", NULL);
	GPtrArray *instances = g_ptr_array_new();

	for (GList *name = g_hash_table_get_keys(services); name; name = name->next)
		if (g_str_has_prefix(name->data, prefix) && find(name->data))
			g_ptr_array_add(instances, (char *)name->data + strlen(prefix));
	gbinder_local_reply_append_hidl_string_vec(reply, (const char **)instances->pdata,
						   instances->len);
}

static GBinderLocalReply *manage(GBinderLocalObject *self, GBinderRemoteRequest *request, guint code,
				 guint flags, int *status, void *unused)
{
	GBinderLocalReply *reply = gbinder_local_object_new_reply(self);
	const char *token = gbinder_remote_request_interface(request);
	GBinderReader arguments;

	if (g_strcmp0(token, code == ADD_WITH_CHAIN ? MANAGER_1_2 : MANAGER))
		g_error("call %u is for %s", code, token);
	gbinder_remote_request_init_reader(request, &arguments);
	gbinder_local_reply_append_int32(reply, 0);
	*status = GBINDER_STATUS_OK;
	if (code == ADD || code == ADD_WITH_CHAIN)
		return gbinder_local_reply_append_bool(reply, add(&arguments, code != ADD));
	const char *interface = gbinder_reader_read_hidl_string_c(&arguments);

	if (code == LIST_BY_INTERFACE) {
		list(reply, interface);
		return reply;
	}
	char *name = g_strconcat(interface, "/", gbinder_reader_read_hidl_string_c(&arguments), NULL);

	if (code == REGISTER_FOR_NOTIFICATIONS) {
		g_hash_table_replace(listeners, name,
				     gbinder_client_new(gbinder_reader_read_object(&arguments), LISTENER));
		return gbinder_local_reply_append_bool(reply, TRUE);
	}
	if (!find(name))
		printf("asked to start %s\n", name);
	return gbinder_local_reply_append_remote_object(reply, find(name));
}

/* libgbinder has no way to become the manager. It knows an object by its address. */
static void become_manager(GBinderLocalObject *object)
{
	struct flat_binder_object flat = { .binder = (uintptr_t)object };

	for (int fd = 3; fd < 32; fd++)
		if (!ioctl(fd, BINDER_SET_CONTEXT_MGR_EXT, &flat))
			return;
	g_error("cannot become the manager");
}

static GBinderLocalReply *answer(GBinderLocalObject *self, GBinderRemoteRequest *request, guint code,
				 guint flags, int *status, void *unused)
{
	GBinderLocalReply *reply = gbinder_local_object_new_reply(self);

	*status = GBINDER_STATUS_OK;
	gbinder_local_reply_append_int32(reply, 0);
	return gbinder_local_reply_append_hidl_string(reply, g_get_host_name());
}

static void visit(GBinderServiceManager *manager, char *name)
{
	GBinderRemoteObject *service = gbinder_servicemanager_get_service_sync(manager, name, NULL);
	GBinderReader results;

	if (!service) {
		puts("not to be found");
		return;
	}
	*strchr(name, '/') = 0;
	call(service, name, WHERE, &results);
	printf("in %s\n", gbinder_reader_read_hidl_string_c(&results));
}

int main(int count, char **words)
{
	GBinderServiceManager *manager = gbinder_servicemanager_new(DEVICE);

	setlinebuf(stdout);
	if (count == 3 && !strcmp(words[1], "call")) {
		visit(manager, words[2]);
		return 0;
	}
	if (count == 2 && !strcmp(words[1], "manager")) {
		const char *own[] = { MANAGER_1_2, MANAGER, NULL };

		services = g_hash_table_new(g_str_hash, g_str_equal);
		listeners = g_hash_table_new(g_str_hash, g_str_equal);
		become_manager(gbinder_servicemanager_new_local_object2(manager, own, manage, NULL));
	} else if (count > 3 && !strcmp(words[1], "serve")) {
		const char *const *own = (const char *const *)words + 3;
		GBinderLocalObject *service =
			gbinder_servicemanager_new_local_object2(manager, own, answer, NULL);

		if (gbinder_servicemanager_add_service_sync(manager, words[2], service))
			g_error("cannot register");
	} else {
		g_error("unknown arguments");
	}
	puts("ready");
	g_main_loop_run(g_main_loop_new(NULL, FALSE));
}
